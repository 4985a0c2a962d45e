/*
 * Runs transactions on a user's SQLite handle, which may be of any of three drivers. A transaction
 * begins and ends within one task, so it never mixes with the application's own use of the handle.
 * While the database is busy, it is tried again without blocking the thread.
 */
import { now, random } from '../core/env.js';
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { Retrier } from '../core/retrier.js';
import { reasonOf } from '../core/text.js';
import { DATABASE_TIMEOUT } from './timeout.js';

type Parameter = string | number | null;

/** What is used of a database of better-sqlite3, libsql or `node:sqlite`. */
export interface SqliteDatabase {
  exec(sql: string): unknown;
  prepare(sql: string): {
    run(...parameters: Parameter[]): { readonly changes: number | bigint };
    all(...parameters: Parameter[]): unknown[];
  };
}

type Statement = ReturnType<SqliteDatabase['prepare']>;

/** @internal Gives the statement for a text, which is prepared only once. */
export type Prepare = (sql: string) => Statement;

// Another process holds the file, or the application has a transaction open on this handle.
const BUSY = /database (table )?is locked|within a transaction/;
const BUSY_RETRY = 5;

// An index on an expression fails with the general code, and libsql on a URL has only a message.
const REFUSAL =
  /SQLITE_(CONSTRAINT|TOOBIG|MISMATCH)|constraint failed|malformed JSON|integer overflow/;
// `node:sqlite` gives the same three codes as numbers.
const REFUSAL_CODES = [18, 19, 20];

/** @internal */
export class SqliteTransactions {
  readonly #database: SqliteDatabase;
  readonly #statements = new Map<string, Statement>();

  constructor(database: SqliteDatabase) {
    const isDatabase = typeof database?.prepare === 'function';
    checkOption('database', database, isDatabase, 'an open SQLite database');
    if (answersLater(database)) {
      const drivers = "better-sqlite3, node:sqlite or 'libsql', and not 'libsql/promise'";
      throw failure('INVALID', `database must be of a synchronous driver: use ${drivers}.`);
    }
    this.#database = database;
  }

  /** Takes no write lock, so in WAL mode no other connection holds it up. */
  read<T>(work: (prepare: Prepare) => T, signal?: AbortSignal): Promise<T> {
    return this.#whenFree(() => this.#transact('DEFERRED', work), signal);
  }

  /** Rejects with `OUTCOME_UNKNOWN` if the commit failed and may have been made all the same. */
  write<T>(work: (prepare: Prepare) => T, signal?: AbortSignal): Promise<T> {
    return this.#whenFree(() => this.#transact('IMMEDIATE', work), signal);
  }

  async #whenFree<T>(attempt: () => T, signal: AbortSignal | undefined): Promise<T> {
    const deadline = now() + DATABASE_TIMEOUT;
    for (let retrier; ;) {
      signal?.throwIfAborted();
      try {
        return attempt();
      } catch (error) {
        // A statement of libsql that has failed may stay unusable.
        this.#statements.clear();
        if (!isBusy(error) || now() > deadline) throw error;
        await (retrier ??= new Retrier(() => random() * BUSY_RETRY)).pause(signal);
      }
    }
  }

  #transact<T>(mode: 'DEFERRED' | 'IMMEDIATE', work: (prepare: Prepare) => T): T {
    this.#database.exec(`BEGIN ${mode}`);
    let isCommitting = false;
    try {
      const result = work(this.#prepare);
      isCommitting = mode === 'IMMEDIATE';
      this.#database.exec('COMMIT');
      return result;
    } catch (error) {
      this.#rollBack();
      if (!isCommitting || isBusy(error) || isRefusal(error)) throw error;
      // After a failed fsync the commit may be in the log, where a restart finds it.
      const message = `SQLite did not confirm a commit: ${reasonOf(error)}`;
      throw failure('OUTCOME_UNKNOWN', message, error);
    }
  }

  // With libsql on a URL, a statement that is prepared outside a transaction never joins one.
  readonly #prepare: Prepare = (sql) => {
    let statement = this.#statements.get(sql);
    if (!statement) this.#statements.set(sql, (statement = this.#database.prepare(sql)));
    return statement;
  };

  #rollBack(): void {
    try {
      this.#database.exec('ROLLBACK');
    } catch {
      // After some errors, such as a full disk, SQLite has rolled back by itself.
    }
  }
}

/** Whether the driver answers with promises or callbacks. */
function answersLater(database: SqliteDatabase): boolean {
  try {
    const statement = database.prepare('SELECT 1');
    const answer: unknown = 'then' in statement ? statement : statement.all();
    Promise.resolve(answer).catch(() => {});
    return !Array.isArray(answer);
  } catch {
    // A database that is locked or out of reach may recover, and its transactions report the error.
    return false;
  }
}

/** @internal */
export function isBusy(error: unknown): boolean {
  return BUSY.test(reasonOf(error)) && !isRefusal(error);
}

/** @internal Whether SQLite refused the data of a statement, and would refuse it again. */
export function isRefusal(error: unknown): boolean {
  const { code, errcode = 0 } = Object(error) as { code?: string; errcode?: number };
  return REFUSAL_CODES.includes(errcode & 0xff) || REFUSAL.test(`${code} ${reasonOf(error)}`);
}
