import { macrotask } from '../../core/env.js';
import type { Prepare, SqliteDatabase } from '../../database/sqlite-database.js';
import {
  alarmOf,
  entityOf,
  partsOf,
  PRUNE_BATCH,
  recordOf,
  type SqlEntityStore,
} from './sql-rows.js';
import { sqliteFinder, writeEntries } from './sqlite-finder.js';
import { canTake, loadTimers, sqliteMessages, writeMessages } from './sqlite-messages.js';
import { SQL, SqliteTables } from './sqlite-tables.js';
import { loadFirst, type EntityKey, type EntityWrite, type Loaded } from './store.js';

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
 * Saves entities in tables of a SQLite database, which it creates. The handle stays yours: its
 * pragmas choose the durability, and you close it after the actor system has shut down.
 */
export function sqliteStore(database: SqliteDatabase): SqlEntityStore {
  const tables = new SqliteTables(database);

  const prune = async (table: string, now: number, signal?: AbortSignal): Promise<void> => {
    const expired = `SELECT rowid FROM ${table} WHERE expires_at <= ?`;
    const remove = `DELETE FROM ${table} WHERE rowid IN (${expired} LIMIT ${PRUNE_BATCH})`;
    // Asking first spares a process that only reads from waiting for the write lock.
    const hasExpired = (prepare: Prepare): boolean =>
      prepare(`${expired} LIMIT 1`).all(now).length > 0;
    const removeSome = (prepare: Prepare): number => Number(prepare(remove).run(now).changes);
    if (!(await tables.run('read', [], hasExpired, signal))) return;
    while ((await tables.run('write', [], removeSome, signal)) === PRUNE_BATCH) {
      await new Promise<void>(macrotask);
    }
  };

  return {
    sql: SQL,
    finder: sqliteFinder(tables),
    messages: sqliteMessages(tables),
    load: (keys) =>
      tables.run('read', [], (prepare) => {
        const mayHaveTimers = tables.has(prepare, 'messages');
        return loadFirst(keys, (key) => load(prepare, key, mayHaveTimers));
      }),
    save: (writes) =>
      tables.run('write', partsOf(writes), (prepare) =>
        writes.map((change) => write(prepare, change)),
      ),
    alarms: (name, until, limit) =>
      tables.run('read', [], (prepare) =>
        prepare(SELECT_ALARMS).all(name, until, limit).map(alarmOf),
      ),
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

function load(prepare: Prepare, key: EntityKey, mayHaveTimers: boolean): Loaded {
  const { name, id } = key;
  const entity = entityOf(prepare(SELECT_ENTITY).all(name, id)[0]);
  const records = entity ? prepare(SELECT_RECORDS).all(name, id).map(recordOf) : [];
  const timers = mayHaveTimers ? loadTimers(prepare, key) : [];
  return timers.length > 0 ? { entity, records, timers } : { entity, records };
}

function write(prepare: Prepare, change: EntityWrite): boolean {
  const { messages } = change;
  if ((messages && !canTake(prepare, messages)) || !writeEntity(prepare, change)) return false;
  if (messages) writeMessages(prepare, messages);
  for (const { data, expiresAt } of change.records) {
    prepare(INSERT_RECORD).run(change.name, change.id, data, expiresAt);
  }
  writeEntries(prepare, change);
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
