/* The tables of `sqliteStore`. Each part of them is created when it is first needed. */
import {
  isBusy,
  isRefusal,
  SqliteTransactions,
  type Prepare,
  type SqliteDatabase,
} from '../../database/sqlite-database.js';
import { missingTable, refused, TABLE_OF, type Part } from './sql-rows.js';

const DEFINITIONS: Record<Part, string> = {
  entities: `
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
  CREATE INDEX IF NOT EXISTS actorwire_once_expiry ON actorwire_once (expires_at);`,
  index: `
  CREATE TABLE IF NOT EXISTS actorwire_index (
    name TEXT NOT NULL, id TEXT NOT NULL, index_key TEXT NOT NULL, schema_version INTEGER NOT NULL,
    version TEXT NOT NULL, term TEXT, PRIMARY KEY (name, id, index_key)) WITHOUT ROWID;
  CREATE INDEX IF NOT EXISTS actorwire_index_term
    ON actorwire_index (term, id) WHERE term IS NOT NULL;`,
  messages: `
  CREATE TABLE IF NOT EXISTS actorwire_messages (
    seq INTEGER PRIMARY KEY, message_id TEXT NOT NULL UNIQUE, lane TEXT NOT NULL,
    name TEXT NOT NULL, id TEXT NOT NULL, sender TEXT, timer TEXT, time INTEGER NOT NULL,
    due INTEGER, attempts INTEGER NOT NULL DEFAULT 0, error TEXT, data TEXT NOT NULL);
  CREATE INDEX IF NOT EXISTS actorwire_messages_lane
    ON actorwire_messages (lane) WHERE timer IS NULL;
  CREATE INDEX IF NOT EXISTS actorwire_messages_timers
    ON actorwire_messages (lane, due) WHERE timer IS NOT NULL;
  CREATE INDEX IF NOT EXISTS actorwire_messages_due
    ON actorwire_messages (name, due) WHERE timer IS NOT NULL;
  CREATE INDEX IF NOT EXISTS actorwire_messages_parked
    ON actorwire_messages (name, message_id) WHERE due IS NULL;`,
};

export const SQL = Object.values(DEFINITIONS).join('');

const FIND_TABLE = 'SELECT 1 FROM sqlite_master WHERE name = ?';

/** While another connection keeps the tables from being created, a read finds nothing. */
const prepareOnNoTables: Prepare = () => ({
  all: () => [],
  run() {
    throw new Error('The database is locked, so the tables cannot be created.');
  },
});

export class SqliteTables {
  readonly #transactions: SqliteTransactions;
  readonly #existing = new Set<Part>();

  constructor(private readonly database: SqliteDatabase) {
    this.#transactions = new SqliteTransactions(database);
  }

  /** Runs `work` as a transaction on the entities, and on the further `parts`. */
  run<T>(
    mode: 'read' | 'write',
    parts: readonly Part[],
    work: (prepare: Prepare) => T,
    signal?: AbortSignal,
  ): Promise<T> {
    const workOnTables = (prepare: Prepare): T => {
      if (!this.#createEntities(prepare)) return work(prepareOnNoTables);
      for (const part of parts) this.#createFurther(prepare, part);
      return work(prepare);
    };
    return this.#transactions[mode](workOnTables, signal).catch((error: unknown) => {
      if (isRefusal(error)) throw refused('SQLite', error);
      this.#existing.clear();
      throw error;
    });
  }

  /** Says whether the part exists, and creates nothing. */
  has(prepare: Prepare, part: Part): boolean {
    return this.#existing.has(part) || prepare(FIND_TABLE).all(TABLE_OF[part]).length > 0;
  }

  /** Says whether the tables exist. */
  #createEntities(prepare: Prepare): boolean {
    try {
      this.#create(prepare, 'entities');
      return true;
    } catch (error) {
      if (isBusy(error)) return this.has(prepare, 'entities');
      throw error;
    }
  }

  #createFurther(prepare: Prepare, part: Part): void {
    try {
      this.#create(prepare, part);
    } catch (error) {
      throw /readonly|not authorized/.test(String(error)) ? missingTable(part, error) : error;
    }
  }

  /** It takes the write lock only if something is missing. */
  #create(prepare: Prepare, part: Part): void {
    if (this.#existing.has(part)) return;
    const existed = this.has(prepare, part);
    this.database.exec(DEFINITIONS[part]);
    // Tables that this transaction has created may yet be rolled back.
    if (existed) this.#existing.add(part);
  }
}
