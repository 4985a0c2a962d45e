import {
  checkSchema,
  guardPool,
  sqlStateOf,
  textLiteral,
  type PostgresPool,
  type PostgresSession,
  type Row,
} from '../../database/postgres-pool.js';
import { ROW_SIZE } from './message-store.js';
import { postgresFinder, writeEntries } from './postgres-finder.js';
import { lockMessages, postgresMessages, timersOf, writeMessages } from './postgres-messages.js';
import { inAnyEncoding, integer, PostgresTables, type Encoding } from './postgres-tables.js';
import { timerOf } from './sql-messages.js';
import {
  alarmOf,
  entityOf,
  hashOf,
  partsOf,
  PRUNE_BATCH,
  recordOf,
  type SqlEntityStore,
} from './sql-rows.js';
import { MAX_LOAD_SIZE, type EntityKey, type EntityWrite, type Loaded } from './store.js';

/** Options of {@link postgresStore}. */
export interface PostgresStoreOptions {
  /**
   * The schema of the tables, which is created if it is missing. Without it, the connection's
   * `search_path` finds them.
   */
  readonly schema?: string | undefined;
}

const NO_REPLICA_IDENTITY = '55000';

/**
 * Saves entities in tables of a Postgres database, which it creates. The pool stays yours: end
 * it after the actor system has shut down.
 */
export function postgresStore(
  pool: PostgresPool,
  options: PostgresStoreOptions = {},
): SqlEntityStore {
  guardPool(pool);
  const tables = new PostgresTables(pool, checkSchema(options));

  const prune = async (table: string, now: number, signal?: AbortSignal): Promise<void> => {
    const sql = `DELETE FROM ${table} WHERE ctid = ANY(ARRAY(SELECT ctid FROM ${table}
      WHERE expires_at <= ${integer(now)} LIMIT ${PRUNE_BATCH} FOR UPDATE SKIP LOCKED)) RETURNING 1`;
    while ((await tables.run([], (session) => session.run(sql), signal)).length === PRUNE_BATCH);
  };

  return {
    sql: tables.sql,
    finder: postgresFinder(tables),
    messages: postgresMessages(tables),
    load: (keys) => tables.run([], (session) => load(session, tables, keys)),
    save: (writes) =>
      tables.run(partsOf(writes), (session) =>
        inAnyEncoding(session, (encoding) => save(session, tables, writes, encoding)),
      ),
    alarms: (name, until, limit) =>
      tables.run([], async (session) => {
        const rows = await session.run(`SELECT id, alarm FROM ${tables.entities}
          WHERE name = ${textLiteral(name)} AND alarm <= ${integer(until)}
          ORDER BY alarm LIMIT ${integer(limit)}`);
        return rows.map(alarmOf);
      }),
    async prune(now, signal) {
      try {
        await prune(tables.entities, now, signal);
        await prune(tables.once, now, signal).catch(async (error: unknown) => {
          if (sqlStateOf(error) !== NO_REPLICA_IDENTITY) throw error;
          await tables.run([], (session) => tables.addReplicaIdentity(session), signal);
          await prune(tables.once, now, signal);
        });
      } catch (error) {
        if (!signal?.aborted) throw error;
      }
    },
  };
}

/** One statement reads entities, records and timers, so all are of one moment. */
async function load(
  session: PostgresSession,
  tables: PostgresTables,
  keys: readonly EntityKey[],
): Promise<Loaded[]> {
  const { entities, once, messages, canReadMessages } = tables;
  const ifTimers = (sql: string): string => (canReadMessages ? sql : '');
  // Postgres finds a place in bytes at once, but must walk an array of texts from its start.
  const hashes = `decode('${keys.map(hashOf).join('')}', 'hex')`;
  // `taken` walks the keys until they hold enough, and `octet_length` does not fetch a long value.
  // The planner overrates that walk, and would spend longer on compiling it than on running it.
  const rows = await session.run(`SET LOCAL jit = off;
    WITH RECURSIVE taken(n, key, size) AS (
      SELECT 0, '' COLLATE "C", 0::bigint
      UNION ALL
      SELECT n + 1, next.key, size
        + coalesce((SELECT octet_length(data) FROM ${entities} WHERE key = next.key), 0)
        + coalesce((SELECT sum(octet_length(data)) FROM ${once} WHERE key = next.key), 0)
        ${ifTimers(`+ coalesce((SELECT sum(octet_length(timer) + ${ROW_SIZE}) FROM ${timersOf(messages, 'next.key')}), 0)`)}
      FROM taken, encode(substr(${hashes}, 32 * n + 1, 32), 'hex') AS next(key)
      WHERE n < ${keys.length} AND size < ${MAX_LOAD_SIZE}
    )
    SELECT n, found.* FROM taken LEFT JOIN LATERAL (
      SELECT 'entity' AS kind, version, data, alarm, expires_at FROM ${entities} WHERE key = taken.key
      UNION ALL SELECT 'record', NULL, data, NULL, expires_at FROM ${once} WHERE key = taken.key
      ${ifTimers(`UNION ALL SELECT 'timer', message_id, timer, time, NULL FROM ${timersOf(messages, 'taken.key')}`)}
      OFFSET 0
    ) AS found ON true WHERE n > 0
    ${canReadMessages ? '' : `; ${tables.findMessages}`}`);
  if (rows.at(-1)?.has_messages) {
    // Another node may have made the table only just now, and set a timer.
    tables.canReadMessages = true;
    return load(session, tables, keys);
  }
  const found: Row[][] = [];
  for (const row of rows) (found[Number(row.n) - 1] ??= []).push(row);
  return found.map(loadedOf);
}

function loadedOf(rows: readonly Row[]): Loaded {
  const ofKind = (wanted: string): Row[] => rows.filter(({ kind }) => kind === wanted);
  const entity = entityOf(ofKind('entity')[0]);
  const records = entity ? ofKind('record').map(recordOf) : [];
  const timers = ofKind('timer').map(({ version, data, alarm }) =>
    timerOf({ message_id: version, timer: data, time: alarm }),
  );
  return timers.length > 0 ? { entity, records, timers } : { entity, records };
}

/**
 * COMMIT is sent only once every row is locked or inserted. So a later write of the same entity waits
 * for a commit that is in doubt, and none can land after it. A write that loses has locked its row
 * too, so its commit waits until the synchronous standbys have the version that won.
 */
async function save(
  session: PostgresSession,
  tables: PostgresTables,
  writes: readonly EntityWrite[],
  encoding: Encoding,
): Promise<boolean[]> {
  const keyed = writes.map((write) => ({ key: hashOf(write), write }));
  // Hashes are in hex, so they need no quoting.
  const keys = `{${keyed.map(({ key }) => key).join()}}`;
  // Every transaction locks and inserts in the order of the keys, so that two do not deadlock.
  const taken = writes.flatMap(({ messages }) => messages?.taken ?? []);
  const locked = await session.begin(`SELECT key, version FROM ${tables.entities}
    WHERE key = ANY('${keys}') ORDER BY key FOR UPDATE;
    ${taken.length > 0 ? lockMessages(tables.messages, taken) : ''}`);
  const versions = new Map(locked.map(({ key, version }) => [key, version]));
  const present = new Set(locked.map(({ message_id }) => message_id));
  const accepted = new Map<string, EntityWrite>();
  for (const { key, write } of keyed) {
    const canTake = write.messages?.taken.every((messageId) => present.has(messageId)) ?? true;
    if (canTake && versions.get(key) === write.expected && !accepted.has(key))
      accepted.set(key, write);
  }
  const rows = Array.from(accepted, ([key, { name, id, expected, entity }]) => ({
    ...{ key, name, id, expected },
    ...entity,
  }));
  const records = [...accepted].flatMap(([key, write]) =>
    write.records.map((record) => ({ key, ...record })),
  );
  const values = [encoding.rows(rows), encoding.rows(records), keys];
  const made = new Set((await session.query(writeTo(tables), values)).map(({ key }) => key));
  const written = [...accepted].filter(([key]) => made.has(key));
  await writeEntries(session, tables, written);
  const changes = written.flatMap(([, { messages }]) => messages ?? []);
  await writeMessages(session, tables, changes, encoding);
  await session.commit();
  return keyed.map(({ key, write }) => made.has(key) && accepted.get(key) === write);
}

// The rows that exist are locked and checked by now. A row that is new may still lose to another's.
// The conflict names its column, so that a user's unique index is not taken for such a loss.
// The list of keys tells the planner how few rows there are, or it would scan the whole table.
const writeTo = ({ entities, once }: PostgresTables): string => `
  WITH writes AS (
    SELECT * FROM json_to_recordset($1) AS w(key text, name text, id text, expected text,
      version text, data text, alarm bigint, "expiresAt" bigint)
  ), deleted AS (
    DELETE FROM ${entities} e USING writes w
    WHERE e.key = w.key AND e.key = ANY($3) AND w.expected IS NOT NULL AND w.version IS NULL
    RETURNING e.key
  ), updated AS (
    UPDATE ${entities} e
    SET version = w.version, data = w.data, alarm = w.alarm, expires_at = w."expiresAt"
    FROM writes w
    WHERE e.key = w.key AND e.key = ANY($3) AND w.expected IS NOT NULL AND w.version IS NOT NULL
    RETURNING e.key
  ), inserted AS (
    INSERT INTO ${entities} (key, name, id, version, data, alarm, expires_at)
    SELECT key, name, id, version, data, alarm, "expiresAt" FROM writes
    WHERE expected IS NULL AND version IS NOT NULL ORDER BY key
    ON CONFLICT (key) DO NOTHING RETURNING key
  ), made AS (
    SELECT key FROM deleted UNION ALL SELECT key FROM updated UNION ALL SELECT key FROM inserted
    UNION ALL SELECT key FROM writes WHERE expected IS NULL AND version IS NULL
  ), recorded AS (
    INSERT INTO ${once} (key, data, expires_at)
    SELECT key, data, "expiresAt"
    FROM json_to_recordset($2) AS r(key text, data text, "expiresAt" bigint) JOIN made USING (key)
  )
  SELECT key FROM made`;
