/*
 * The seam between `actorwire/sql`, which reads what has changed in a database, and the server, which
 * runs queries again. Neither imports the other.
 */
import type { ActorwireError } from './errors.js';
import type { Cancel } from './sink.js';

/**
 * The changes of a table, or of one of its scopes, for a query's `on`. It is what `changes.of` gives.
 * It is not an Observable, so that no `pipe` can hide it from the server.
 */
export interface TableChanges {
  /** Tells it from any other value. */
  readonly kind: 'actorwire.changes';
  /** @internal */
  readonly feed: ChangeFeed;
  /** @internal */
  readonly table: string;
  /** @internal `undefined` stands for the whole table. */
  readonly scope: string | undefined;
}

/** @internal The changes of one database. */
export interface ChangeFeed {
  /** Polling runs while anything listens. The listener is never called before this has returned. */
  listen(target: TableChanges, listener: ChangeListener): Cancel;
  /**
   * Looks for changes now. It resolves once listeners have been told of all that was committed before
   * this call, and rejects if the log cannot be read. Calls that come together share a look. It always
   * settles within a deadline, and at once while nothing listens.
   */
  look(): Promise<void>;
}

/** @internal None of its methods may throw. */
export interface ChangeListener {
  changed(): void;
  /**
   * The log cannot be read. All listeners get the same error object for one outage, and a listener
   * that joins during it is told too.
   */
  failed(error: ActorwireError): void;
  /** The log can be read again, and whatever was missed has been told by `changed`. */
  recovered(): void;
  /**
   * Something for `errors$` that makes no result stale, such as a new partition that needs
   * `install()`. All listeners get the same object.
   */
  warned(error: ActorwireError): void;
}

/** @internal */
export function isTableChanges(value: unknown): value is TableChanges {
  return (value as Partial<TableChanges> | null | undefined)?.kind === 'actorwire.changes';
}
