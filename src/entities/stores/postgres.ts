import { createHash } from 'node:crypto';
import { startTimer } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import { checkOption } from '../../core/options.js';
import { reasonOf } from '../../core/text.js';
import { alarmOf, entityOf, PRUNE_BATCH, recordOf } from './sql-rows.js';
import {
  DATABASE_TIMEOUT,
  type EntityKey,
  type EntityStore,
  type EntityWrite,
  type Loaded,
} from './store.js';

type Row = Record<string, unknown>;

interface PostgresClient {
  query(sql: string, values?: unknown[]): Promise<{ rows: Row[] }>;
  release(destroy?: boolean): void;
  on(event: 'error', listener: () => void): unknown;
  off(event: 'error', listener: () => void): unknown;
}

/** What is used of a `Pool` of the `pg` package. */
interface PostgresPool {
  readonly totalCount: number;
  connect(): Promise<PostgresClient>;
  on(event: 'error', listener: () => void): unknown;
}

type Query = (sql: string, values?: unknown[]) => Promise<Row[]>;

// An index entry holds at most 2.7 kB, and an id may be longer. So `key` is a hash of name and id.
// The advisory lock keeps nodes that start together from creating the same table twice.
const TABLES = `
  SELECT pg_advisory_xact_lock(hashtext('actorwire_entities'));
  CREATE TABLE IF NOT EXISTS actorwire_entities (
    key text COLLATE "C" PRIMARY KEY, name text NOT NULL, id text NOT NULL,
    version text NOT NULL, data text NOT NULL, alarm bigint, expires_at bigint);
  CREATE INDEX IF NOT EXISTS actorwire_entities_alarm
    ON actorwire_entities (alarm) WHERE alarm IS NOT NULL;
  CREATE INDEX IF NOT EXISTS actorwire_entities_expiry
    ON actorwire_entities (expires_at) WHERE expires_at IS NOT NULL;
  CREATE TABLE IF NOT EXISTS actorwire_once (
    key text COLLATE "C" NOT NULL, data text NOT NULL, expires_at bigint NOT NULL);
  CREATE INDEX IF NOT EXISTS actorwire_once_entity ON actorwire_once (key);
  CREATE INDEX IF NOT EXISTS actorwire_once_expiry ON actorwire_once (expires_at);`;

// Without the timeouts, a node that freezes in a transaction would keep its rows locked.
const BEGIN = `BEGIN ISOLATION LEVEL READ COMMITTED;
  SET LOCAL idle_in_transaction_session_timeout = ${DATABASE_TIMEOUT};
  SET LOCAL statement_timeout = ${DATABASE_TIMEOUT}`;

// Every transaction locks and inserts in the order of the keys, so that two do not deadlock.
const LOCK = `SELECT key, version FROM actorwire_entities
  WHERE key = ANY($1) ORDER BY key FOR UPDATE`;

// The rows that exist are locked and checked by now. A row that is new may still lose to another's.
const WRITE = `
  WITH writes AS (
    SELECT * FROM json_to_recordset($1) AS w(key text, name text, id text, expected text,
      version text, data text, alarm bigint, "expiresAt" bigint)
  ), deleted AS (
    DELETE FROM actorwire_entities e USING writes w
    WHERE e.key = w.key AND w.expected IS NOT NULL AND w.version IS NULL
  ), updated AS (
    UPDATE actorwire_entities e
    SET version = w.version, data = w.data, alarm = w.alarm, expires_at = w."expiresAt"
    FROM writes w WHERE e.key = w.key AND w.expected IS NOT NULL AND w.version IS NOT NULL
  ), inserted AS (
    INSERT INTO actorwire_entities (key, name, id, version, data, alarm, expires_at)
    SELECT key, name, id, version, data, alarm, "expiresAt" FROM writes
    WHERE expected IS NULL AND version IS NOT NULL ORDER BY key
    ON CONFLICT DO NOTHING RETURNING key
  ), made AS (
    SELECT key FROM inserted
    UNION ALL SELECT key FROM writes WHERE expected IS NOT NULL OR version IS NULL
  ), recorded AS (
    INSERT INTO actorwire_once (key, data, expires_at)
    SELECT key, data, "expiresAt"
    FROM json_to_recordset($2) AS r(key text, data text, "expiresAt" bigint) JOIN made USING (key)
  )
  SELECT key FROM made`;

const ignore = (): void => {};

/**
 * Saves entities in two tables of a Postgres database, which it creates. The pool stays yours: end
 * it after the actor system has shut down.
 */
export function postgresStore(pool: PostgresPool): EntityStore {
  checkOption('pool', pool, typeof pool?.totalCount === 'number', 'a Pool of the pg package');
  // A pool emits an error when an idle connection breaks, which ends the process if no one listens.
  pool.on('error', ignore);
  let tables: Promise<void> | undefined;

  const run = async <T>(work: (query: Query) => Promise<T>): Promise<T> => {
    try {
      await (tables ??= withClient(pool, createTables));
      return await withClient(pool, work);
    } catch (error) {
      tables = undefined;
      throw error;
    }
  };

  return {
    load: (keys) => run((query) => load(query, keys.map(hashOf))),
    save: (writes) => run((query) => save(query, writes)),
    alarms: (name, until, limit) =>
      run(async (query) => {
        const sql = `SELECT id, alarm FROM actorwire_entities
          WHERE name = $1 AND alarm <= $2 ORDER BY alarm LIMIT $3`;
        return (await query(sql, [name, until, limit])).map(alarmOf);
      }),
    async prune(now, signal) {
      for (const table of ['actorwire_once', 'actorwire_entities']) {
        const sql = `DELETE FROM ${table} WHERE ctid = ANY(ARRAY(SELECT ctid FROM ${table}
          WHERE expires_at <= $1 LIMIT ${PRUNE_BATCH} FOR UPDATE SKIP LOCKED)) RETURNING 1`;
        while (
          !signal?.aborted &&
          (await run((query) => query(sql, [now]))).length === PRUNE_BATCH
        );
      }
    },
  };
}

async function createTables(query: Query): Promise<void> {
  // Asking first lets a role work that may use the tables but not create them.
  const [found] = await query("SELECT to_regclass('actorwire_once') AS existing");
  if (!found?.existing) await query(TABLES);
}

async function load(query: Query, keys: readonly string[]): Promise<Loaded[]> {
  const select = (columns: string, table: string): Promise<Row[]> =>
    query(`SELECT key, ${columns} FROM ${table} WHERE key = ANY($1)`, [keys]);
  const rows = await select('version, data, alarm, expires_at', 'actorwire_entities');
  const found = new Map(rows.map((row) => [row.key, { row, records: [] as Row[] }]));
  if (found.size > 0) {
    for (const record of await select('data, expires_at', 'actorwire_once')) {
      found.get(record.key)?.records.push(record);
    }
  }
  return keys.map((key) => {
    const { row, records = [] } = found.get(key) ?? {};
    return { entity: entityOf(row), records: records.map(recordOf) };
  });
}

async function save(query: Query, writes: readonly EntityWrite[]): Promise<boolean[]> {
  const keyed = writes.map((write) => ({ key: hashOf(write), write }));
  await query(BEGIN);
  const locked = await query(LOCK, [keyed.map(({ key }) => key)]);
  const versions = new Map(locked.map(({ key, version }) => [key, version]));
  const accepted = new Map<string, EntityWrite>();
  for (const { key, write } of keyed) {
    if (versions.get(key) === write.expected && !accepted.has(key)) accepted.set(key, write);
  }
  const rows = Array.from(accepted, ([key, { name, id, expected, entity }]) => ({
    ...{ key, name, id, expected },
    ...entity,
  }));
  const records = [...accepted].flatMap(([key, write]) =>
    write.records.map((record) => ({ key, ...record })),
  );
  const result = await query(WRITE, [JSON.stringify(rows), JSON.stringify(records)]);
  const made = new Set(result.map(({ key }) => key));
  await query('COMMIT').catch((cause: unknown) => {
    const message = `Postgres did not confirm a commit: ${reasonOf(cause)}`;
    throw failure('OUTCOME_UNKNOWN', message, cause);
  });
  return keyed.map(({ key, write }) => made.has(key) && accepted.get(key) === write);
}

/** Runs `work` on one connection, within the timeout. Dropping the connection rolls a failure back. */
async function withClient<T>(pool: PostgresPool, work: (query: Query) => Promise<T>): Promise<T> {
  // This throws at once for a bad connection string, so it comes before the timer is set.
  const connecting = pool.connect();
  let cancelTimer!: () => void;
  const timeUp = new Promise<never>((_, reject) => {
    const fail = (): void => reject(new Error(`No answer came within ${DATABASE_TIMEOUT} ms.`));
    cancelTimer = startTimer(DATABASE_TIMEOUT, fail);
  });
  let hasFailed = true;
  try {
    const client = await Promise.race([connecting, timeUp]);
    client.on('error', ignore);
    const result = await work(
      async (sql, values) => (await Promise.race([client.query(sql, values), timeUp])).rows,
    );
    hasFailed = false;
    client.off('error', ignore);
    return result;
  } finally {
    cancelTimer();
    connecting.then((client) => client.release(hasFailed), ignore);
  }
}

function hashOf({ name, id }: EntityKey): string {
  return createHash('sha256').update(`${name}\n${id}`).digest('hex');
}
