import { macrotask } from '../../core/env.js';
import { alarmOf, entityOf, PRUNE_BATCH, recordOf, refused } from './sql-rows.js';
import {
  isBusy,
  isRefusal,
  SqliteTransactions,
  type Prepare,
  type SqliteDatabase,
} from '../../database/sqlite-database.js';
import {
  loadFirst,
  type EntityKey,
  type EntityStore,
  type EntityWrite,
  type Loaded,
} from './store.js';

const TABLES = `
  CREATE TABLE IF NOT EXISTS actorwire_entities (
    name TEXT NOT NULL, id TEXT NOT NULL, version TEXT NOT NULL, data TEXT NOT NULL,
    alarm INTEGER, expires_at INTEGER, PRIMARY KEY (name, id));
  CREATE INDEX IF NOT EXISTS actorwire_entities_alarm
    ON actorwire_entities (name, alarm) WHERE alarm IS NOT NULL;
  CREATE INDEX IF NOT EXISTS actorwire_entities_expiry
    ON actorwire_entities (expires_at) WHERE expires_at IS NOT NULL;
  CREATE TABLE IF NOT EXISTS actorwire_once (
    name TEXT NOT NULL, id TEXT NOT NULL, data TEXT NOT NULL, expires_at INTEGER NOT NULL);
  CREATE INDEX IF NOT EXISTS actorwire_once_entity ON actorwire_once (name, id);
  CREATE INDEX IF NOT EXISTS actorwire_once_expiry ON actorwire_once (expires_at);`;

const FIND_TABLE = "SELECT 1 FROM sqlite_master WHERE name = 'actorwire_entities'";
const SELECT_ENTITY =
  'SELECT version, data, alarm, expires_at FROM actorwire_entities WHERE name = ? AND id = ?';
const SELECT_RECORDS = 'SELECT data, expires_at FROM actorwire_once WHERE name = ? AND id = ?';
const SELECT_ALARMS = `SELECT id, alarm FROM actorwire_entities
  WHERE name = ? AND alarm <= ? ORDER BY alarm LIMIT ?`;
// The conflict names its columns, so that a user's unique index is not taken for a lost race.
const INSERT_ENTITY = `INSERT INTO actorwire_entities (version, data, alarm, expires_at, name, id)
  VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (name, id) DO NOTHING`;
const UPDATE_ENTITY = `UPDATE actorwire_entities SET version = ?, data = ?, alarm = ?, expires_at = ?
  WHERE name = ? AND id = ? AND version = ?`;
const DELETE_ENTITY = 'DELETE FROM actorwire_entities WHERE name = ? AND id = ? AND version = ?';
const INSERT_RECORD = 'INSERT INTO actorwire_once (name, id, data, expires_at) VALUES (?, ?, ?, ?)';

/**
 * Saves entities in two tables of a SQLite database, which it creates. The handle stays yours: its
 * pragmas choose the durability, and you close it after the actor system has shut down.
 */
export function sqliteStore(database: SqliteDatabase): EntityStore {
  const transactions = new SqliteTransactions(database);
  let hasTables = false;

  /** Says whether the tables exist. It takes the write lock only if something is missing. */
  const createTables = (prepare: Prepare): boolean => {
    if (hasTables) return true;
    const existed = prepare(FIND_TABLE).all().length > 0;
    try {
      database.exec(TABLES);
    } catch (error) {
      if (isBusy(error)) return existed;
      throw error;
    }
    // Tables that this transaction has created may yet be rolled back.
    hasTables = existed;
    return true;
  };
  const run = <T>(
    mode: 'read' | 'write',
    work: (prepare: Prepare) => T,
    signal?: AbortSignal,
  ): Promise<T> =>
    transactions[mode](
      (prepare) => work(createTables(prepare) ? prepare : prepareOnNoTables),
      signal,
    ).catch((error: unknown) => {
      if (isRefusal(error)) throw refused('SQLite', error);
      hasTables = false;
      throw error;
    });

  const prune = async (table: string, now: number, signal?: AbortSignal): Promise<void> => {
    const expired = `SELECT rowid FROM ${table} WHERE expires_at <= ?`;
    const remove = `DELETE FROM ${table} WHERE rowid IN (${expired} LIMIT ${PRUNE_BATCH})`;
    // Asking first spares a process that only reads from waiting for the write lock.
    const hasExpired = (prepare: Prepare): boolean =>
      prepare(`${expired} LIMIT 1`).all(now).length > 0;
    const removeSome = (prepare: Prepare): number => Number(prepare(remove).run(now).changes);
    if (!(await run('read', hasExpired, signal))) return;
    while ((await run('write', removeSome, signal)) === PRUNE_BATCH) {
      await new Promise<void>(macrotask);
    }
  };

  return {
    load: (keys) => run('read', (prepare) => loadFirst(keys, (key) => load(prepare, key))),
    save: (writes) => run('write', (prepare) => writes.map((change) => write(prepare, change))),
    alarms: (name, until, limit) =>
      run('read', (prepare) => prepare(SELECT_ALARMS).all(name, until, limit).map(alarmOf)),
    async prune(now, signal) {
      try {
        await prune('actorwire_once', now, signal);
        await prune('actorwire_entities', now, signal);
      } catch (error) {
        if (!signal?.aborted) throw error;
      }
    },
  };
}

/** While another connection keeps the tables from being created, a read finds nothing. */
const prepareOnNoTables: Prepare = () => ({
  all: () => [],
  run() {
    throw new Error('The database is locked, so the tables cannot be created.');
  },
});

function load(prepare: Prepare, { name, id }: EntityKey): Loaded {
  const entity = entityOf(prepare(SELECT_ENTITY).all(name, id)[0]);
  return { entity, records: entity ? prepare(SELECT_RECORDS).all(name, id).map(recordOf) : [] };
}

function write(prepare: Prepare, change: EntityWrite): boolean {
  if (!writeEntity(prepare, change)) return false;
  for (const { data, expiresAt } of change.records) {
    prepare(INSERT_RECORD).run(change.name, change.id, data, expiresAt);
  }
  return true;
}

function writeEntity(prepare: Prepare, { name, id, expected, entity }: EntityWrite): boolean {
  if (!entity) {
    if (expected === undefined) return prepare(SELECT_ENTITY).all(name, id).length === 0;
    return prepare(DELETE_ENTITY).run(name, id, expected).changes > 0;
  }
  const { version, data, alarm = null, expiresAt = null } = entity;
  const result =
    expected === undefined
      ? prepare(INSERT_ENTITY).run(version, data, alarm, expiresAt, name, id)
      : prepare(UPDATE_ENTITY).run(version, data, alarm, expiresAt, name, id, expected);
  return result.changes > 0;
}
