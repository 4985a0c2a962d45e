import { sleep } from '../../core/clock.js';
import { macrotask, now, random } from '../../core/env.js';
import { checkOption } from '../../core/options.js';
import { reasonOf } from '../../core/text.js';
import { alarmOf, entityOf, PRUNE_BATCH, recordOf } from './sql-rows.js';
import { DATABASE_TIMEOUT, type EntityStore, type EntityWrite } from './store.js';

type Parameter = string | number | null;

/** What is used of a database of better-sqlite3, libsql or `node:sqlite`. */
interface SqliteDatabase {
  exec(sql: string): unknown;
  prepare(sql: string): {
    run(...parameters: Parameter[]): { readonly changes: number | bigint };
    all(...parameters: Parameter[]): unknown[];
  };
}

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

const pruneOf = (table: string): string => `DELETE FROM ${table} WHERE rowid IN
  (SELECT rowid FROM ${table} WHERE expires_at <= ? LIMIT ${PRUNE_BATCH})`;

const QUERIES = {
  entity:
    'SELECT version, data, alarm, expires_at FROM actorwire_entities WHERE name = ? AND id = ?',
  records: 'SELECT data, expires_at FROM actorwire_once WHERE name = ? AND id = ?',
  alarms: `SELECT id, alarm FROM actorwire_entities
    WHERE name = ? AND alarm <= ? ORDER BY alarm LIMIT ?`,
  insert: `INSERT INTO actorwire_entities (version, data, alarm, expires_at, name, id)
    VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING`,
  update: `UPDATE actorwire_entities SET version = ?, data = ?, alarm = ?, expires_at = ?
    WHERE name = ? AND id = ? AND version = ?`,
  delete: 'DELETE FROM actorwire_entities WHERE name = ? AND id = ? AND version = ?',
  record: 'INSERT INTO actorwire_once (name, id, data, expires_at) VALUES (?, ?, ?, ?)',
  pruneRecords: pruneOf('actorwire_once'),
  pruneEntities: pruneOf('actorwire_entities'),
};

type Statements = Record<keyof typeof QUERIES, ReturnType<SqliteDatabase['prepare']>>;

// Another process holds the file, or the application has a transaction open on this handle.
const BUSY = /database (table )?is locked|within a transaction/;
const BUSY_RETRY = 5;

/**
 * Saves entities in two tables of a SQLite database, which it creates. The handle stays yours: its
 * pragmas choose the durability, and you close it after the actor system has shut down.
 */
export function sqliteStore(database: SqliteDatabase): EntityStore {
  const isDatabase = typeof database?.prepare === 'function';
  checkOption('database', database, isDatabase, 'an open SQLite database');
  let prepared: Statements | undefined;

  const transaction = <T>(mode: 'DEFERRED' | 'IMMEDIATE', work: () => T): T => {
    database.exec(`BEGIN ${mode}`);
    try {
      const result = work();
      database.exec('COMMIT');
      return result;
    } catch (error) {
      rollBack(database);
      throw error;
    }
  };
  const prepare = (): Statements => {
    transaction('IMMEDIATE', () => database.exec(TABLES));
    const entries = Object.entries(QUERIES).map(([name, sql]) => [name, database.prepare(sql)]);
    return Object.fromEntries(entries) as Statements;
  };
  const run = async <T>(
    mode: 'DEFERRED' | 'IMMEDIATE',
    work: (statements: Statements) => T,
  ): Promise<T> => {
    for (const deadline = now() + DATABASE_TIMEOUT; ;) {
      try {
        const statements = (prepared ??= prepare());
        return transaction(mode, () => work(statements));
      } catch (error) {
        // A statement of libsql that has failed may stay unusable.
        prepared = undefined;
        if (!BUSY.test(reasonOf(error)) || now() > deadline) throw error;
        await sleep(random() * BUSY_RETRY);
      }
    }
  };

  return {
    load: (keys) =>
      run('DEFERRED', (statements) =>
        keys.map(({ name, id }) => {
          const entity = entityOf(statements.entity.all(name, id)[0]);
          return { entity, records: entity ? statements.records.all(name, id).map(recordOf) : [] };
        }),
      ),
    save: (writes) => run('IMMEDIATE', (statements) => writes.map((w) => write(statements, w))),
    alarms: (name, until, limit) =>
      run('DEFERRED', ({ alarms }) => alarms.all(name, until, limit).map(alarmOf)),
    async prune(now, signal) {
      for (const query of ['pruneRecords', 'pruneEntities'] as const) {
        const deleteSome = (statements: Statements): number =>
          Number(statements[query].run(now).changes);
        while (!signal?.aborted && (await run('IMMEDIATE', deleteSome)) === PRUNE_BATCH) {
          await new Promise<void>(macrotask);
        }
      }
    },
  };
}

function write(statements: Statements, change: EntityWrite): boolean {
  if (!writeEntity(statements, change)) return false;
  for (const { data, expiresAt } of change.records) {
    statements.record.run(change.name, change.id, data, expiresAt);
  }
  return true;
}

function writeEntity(statements: Statements, { name, id, expected, entity }: EntityWrite): boolean {
  if (!entity) {
    if (expected === undefined) return statements.entity.all(name, id).length === 0;
    return statements.delete.run(name, id, expected).changes > 0;
  }
  const { version, data, alarm = null, expiresAt = null } = entity;
  const result =
    expected === undefined
      ? statements.insert.run(version, data, alarm, expiresAt, name, id)
      : statements.update.run(version, data, alarm, expiresAt, name, id, expected);
  return result.changes > 0;
}

function rollBack(database: SqliteDatabase): void {
  try {
    database.exec('ROLLBACK');
  } catch {
    // After some errors, such as a full disk, SQLite has rolled back by itself.
  }
}
