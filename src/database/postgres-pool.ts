/*
 * Runs work on the connections of a user's `pg.Pool`, within a deadline. Work that is given up ends
 * on the server and frees its place in the pool. No setting outlasts a transaction, so a pooler such
 * as PgBouncer may give each transaction another session.
 *
 * Closing a socket does not end the work, since Postgres ignores its client while it waits for a
 * lock or a standby. So each statement has a timeout on the server. A COMMIT is exempt from that
 * timeout, so a statement that is given up also gets a cancel request.
 */
import { macrotask, now, startTimer } from '../core/env.js';
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { reasonOf } from '../core/text.js';
import { cancelStatement, closeSocket, requestClient } from './pg-internals.js';
import { DATABASE_TIMEOUT } from './timeout.js';

export type Row = Record<string, unknown>;

export interface PostgresClient {
  query(sql: string, values?: unknown[]): Promise<{ rows: Row[] }>;
  release(destroy?: boolean): void;
  on(event: 'error', listener: () => void): unknown;
  off(event: 'error', listener: () => void): unknown;
}

/** What is used of a `Pool` of the `pg` package. */
export interface PostgresPool {
  readonly totalCount: number;
  connect(): Promise<PostgresClient>;
  on(event: 'error', listener: () => void): unknown;
}

/** @internal One connection, for the length of one piece of work. Each call is one round trip. */
export interface PostgresSession {
  /** Runs statements without parameters as a whole transaction, and gives the rows of them all. */
  run(sql: string): Promise<Row[]>;
  /** As `run`, but the transaction stays open. */
  begin(sql: string): Promise<Row[]>;
  /** Runs a statement in the open transaction. */
  query(sql: string, values?: unknown[]): Promise<Row[]>;
  /** Rejects with `OUTCOME_UNKNOWN` unless Postgres is known to have rolled back. */
  commit(): Promise<void>;
}

// The server's timeout ends this much sooner than ours, so that its error has time to arrive.
const HEAD_START = 250;

const ignore = (): void => {};
const guarded = new WeakSet<PostgresPool>();

/** @internal Checks a pool, and keeps its broken connections from ending the process. */
export function guardPool(pool: PostgresPool): void {
  checkOption('pool', pool, typeof pool?.totalCount === 'number', 'a Pool of the pg package');
  if (guarded.has(pool)) return;
  guarded.add(pool);
  pool.on('error', ignore);
  // The pool stops listening to a client that it hands out, which may fail before a promise resolves.
  (pool as Partial<NodeJS.EventEmitter>).on?.('acquire', guardClient);
}

/** @internal Gives the `schema` of an object of options. */
export function checkSchema(options: { readonly schema?: string | undefined }): string | undefined {
  checkOption('options', options, typeof options === 'object' && options !== null, 'an object');
  const { schema } = options;
  // Postgres would cut a longer name short, so that two schemas could become one.
  const isName = typeof schema === 'string' && /^[^\0]+$/.test(schema);
  const holds = schema === undefined || (isName && Buffer.byteLength(schema) <= 63);
  checkOption('schema', schema, holds, 'a name of 1 to 63 bytes, without NUL');
  return schema;
}

function guardClient(client: PostgresClient): void {
  client.off('error', ignore);
  client.on('error', ignore);
}

/** @internal Runs `work` on one connection. It rejects at the deadline, or once `signal` aborts. */
export async function withSession<T>(
  pool: PostgresPool,
  work: (session: PostgresSession) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  signal?.throwIfAborted();
  // This throws at once for a bad connection string, so it comes before the timer is set.
  const request = requestClient(pool);
  const deadline = startDeadline(signal);
  try {
    const client = await deadline.race(request.client).catch((error: unknown) => {
      request.withdraw();
      throw error;
    });
    return await useClient(client, deadline, work);
  } finally {
    deadline.cancel();
  }
}

interface Deadline {
  /** The milliseconds until it passes. */
  left(): number;
  race<T>(promise: Promise<T>): Promise<T>;
  cancel(): void;
}

function startDeadline(signal: AbortSignal | undefined): Deadline {
  const end = now() + DATABASE_TIMEOUT;
  let reject: (reason: unknown) => void;
  const passed = new Promise<never>((_, fail) => (reject = fail));
  passed.catch(ignore);
  const abort = (): void => reject(signal?.reason);
  const expire = (): void => reject(new Error(`No answer came within ${DATABASE_TIMEOUT} ms.`));
  // If it was this process that stalled, the answer is waiting, and one more macrotask reads it.
  const cancelTimer = startTimer(DATABASE_TIMEOUT, () => macrotask(expire));
  signal?.addEventListener('abort', abort);
  return {
    left: () => end - now(),
    race: (promise) => Promise.race([promise, passed]),
    cancel() {
      cancelTimer();
      signal?.removeEventListener('abort', abort);
    },
  };
}

async function useClient<T>(
  client: PostgresClient,
  deadline: Deadline,
  work: (session: PostgresSession) => Promise<T>,
): Promise<T> {
  guardClient(client);
  let mayBeRunning = false;
  const query: PostgresSession['query'] = async (sql, values) => {
    try {
      // Several statements in one text give a list of results.
      return [await deadline.race(client.query(sql, values))].flat().flatMap(({ rows }) => rows);
    } catch (error) {
      mayBeRunning = sqlStateOf(error) === undefined;
      throw error;
    }
  };
  // The second timeout frees the locks of a node that freezes in a transaction.
  const begin = (sql: string): Promise<Row[]> =>
    query(`BEGIN ISOLATION LEVEL READ COMMITTED;
      SET LOCAL statement_timeout = ${Math.max(Math.round(deadline.left() - HEAD_START), HEAD_START)};
      SET LOCAL idle_in_transaction_session_timeout = ${DATABASE_TIMEOUT};
      ${sql}`);
  const commit = (): Promise<void> =>
    query('COMMIT').then(ignore, (cause: unknown) => {
      if (isRefusal(cause) || isRollback(cause)) throw cause;
      const message = `Postgres did not confirm a commit: ${reasonOf(cause)}`;
      throw failure('OUTCOME_UNKNOWN', message, cause);
    });

  let isSound = false;
  try {
    const result = await work({ run: (sql) => begin(`${sql}; COMMIT`), begin, query, commit });
    isSound = true;
    return result;
  } catch (error) {
    // After any other error the connection may lead to the wrong server, as after a failover.
    if (isRefusal(error)) await query('ROLLBACK').then(() => (isSound = true), ignore);
    throw error;
  } finally {
    if (isSound) client.release();
    // A pooler passes a cancel request on only while the client that it names is still connected.
    else if (mayBeRunning) void cancelStatement(client).then(() => discard(client));
    else discard(client);
  }
}

function discard(client: PostgresClient): void {
  client.release(true);
  // The pool closes politely, and would wait for ever for a server that has gone silent.
  closeSocket(client);
}

interface ServerError {
  readonly severity?: string;
  readonly code?: string;
  /** The function in the source of Postgres that raised the error. */
  readonly routine?: string;
}

/** @internal The code of an error that the server sent. */
export function sqlStateOf(error: unknown): string | undefined {
  const { severity, code } = Object(error) as ServerError;
  return severity === undefined ? undefined : code;
}

// A trigger may raise a code of its own, so these are the classes that do not blame the data:
// connection, feature, transaction state, login, catalog, schema, rollback, statement and rights,
// resources, object state, operator, system, snapshot, configuration, foreign data, and internal.
const NOT_THE_DATA = /^(08|0A|25|28|3D|3F|40|42|53|55|57|58|72|F0|HV|XX)/;

/** @internal Whether Postgres refused the data of a statement, and would refuse it again. */
export function isRefusal(error: unknown): boolean {
  const code = sqlStateOf(error);
  if (code === undefined) return false;
  const { routine } = error as ServerError;
  // A row's security policy and a trigger share a code with missing rights on the whole table.
  if (code === '42501') return routine === 'ExecWithCheckOptions' || routine === 'exec_stmt_raise';
  // A database that has run out of transaction ids shares a code with a value that is too large.
  return !NOT_THE_DATA.test(code) && routine !== 'GetNewTransactionId';
}

/** A serialization failure or a deadlock. */
function isRollback(error: unknown): boolean {
  const code = sqlStateOf(error);
  return code === '40001' || code === '40P01';
}

/** @internal Any text as an SQL expression, for statements that share a round trip and so take no parameters. */
export function textLiteral(text: string): string {
  return `convert_from(decode('${Buffer.from(text).toString('hex')}', 'hex'), 'UTF8')`;
}

/** @internal */
export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}
