/* What the poller needs of a database. A driver reads and installs, and decides nothing. */

/** A table that the user has declared. */
export interface DeclaredTable {
  readonly name: string;
  /** The column that divides its rows into scopes. */
  readonly scope: string | undefined;
}

export interface Change {
  readonly table: string;
  /** The scope as the database spells it, or `undefined` if any row may have changed. */
  readonly scope: string | undefined;
}

/** What the database's catalog says of a declared table. */
export interface TableHealth {
  /** Why its changes are not logged, and what to do about it. */
  readonly fault?: string | undefined;
  /** Why some of its changes may not be logged, and what to do about it. */
  readonly warning?: string | undefined;
  /** A text that differs after anything that can change rows unlogged, such as a dropped partition. */
  readonly shape: string;
}

export interface Reading {
  /** What was committed since the last reading. It is `unknown` if the log may no longer hold it all. */
  readonly changes: readonly Change[] | 'unknown';
  /** The health of every declared table, if the reader has inspected them. */
  readonly tables: ReadonlyMap<string, TableHealth> | undefined;
}

/** A place in the log. Its first reading finds that place, and has no changes. */
export interface LogReader {
  /**
   * Settles within a deadline, with an error that says what to do if the log is missing or forbidden.
   * @param inspect - The tables must be inspected too. A reader may also do that unasked.
   */
  read(inspect: boolean, signal: AbortSignal): Promise<Reading>;
}

export interface ChangeLog {
  readonly sql: string;
  newReader(): LogReader;
  install(): Promise<void>;
  uninstall(): Promise<void>;
}

/** Pruning leaves at least this many of the newest rows. */
export const KEPT_ROWS = 10_000;

export const RUN_INSTALL = 'Call changes.install(), or run changes.sql in a migration.';
