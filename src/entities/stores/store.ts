import type { Alarm, EntityKey } from './entity-key.js';
import type { EntityFinder, IndexEntries } from './finder.js';
import {
  ROW_SIZE,
  type MessageChanges,
  type MessageStore,
  type StoredTimer,
} from './message-store.js';

export type { Alarm, EntityKey };

/** What a store keeps of an entity, apart from its once-records. */
export interface StoredEntity {
  /** Differs after every write. */
  readonly version: string;
  /** The state and the number of its layout, as JSON. */
  readonly data: string;
  /** When its alarm is due, in whole milliseconds since 1970. */
  readonly alarm: number | undefined;
  /** When it may be dropped. Only an entity that has nothing but once-records has such a time. */
  readonly expiresAt: number | undefined;
}

/** The saved answer to one call that was made with `once`. */
export interface OnceRecord {
  /** The key and the answer, as JSON. */
  readonly data: string;
  /** When it may be dropped, in whole milliseconds since 1970. */
  readonly expiresAt: number;
}

/** A change to one entity, which a store makes whole or not at all. */
export interface EntityWrite extends EntityKey {
  /** The version that the store must hold now, or `undefined` if it must hold no such entity. */
  readonly expected: string | undefined;
  /** What to hold instead. `undefined` deletes the entity. */
  readonly entity: StoredEntity | undefined;
  /** Records to keep beside those that the entity has. */
  readonly records: readonly OnceRecord[];
  /** @internal Its entries, if the entities have indexes. With no state left, all its entries go. */
  readonly entries?: IndexEntries | undefined;
  /** @internal Only a store that has `messages` is given these. */
  readonly messages?: MessageChanges | undefined;
}

/**
 * Where entities are saved. A method that rejects makes the calls that needed it `UNAVAILABLE`,
 * unless the error is an `ActorwireError` with a code that the method describes.
 */
export interface EntityStore {
  /**
   * Gives one result for each key, in order. The records must be read no earlier than their
   * entity, and may include expired ones.
   *
   * Once the results hold about 4 MiB of states and records, it may leave out the remaining keys,
   * and is asked for them again. It gives at least one result.
   *
   * If the database refuses some key, it rejects with `INVALID`. It is then asked for fewer keys at a
   * time, until only that key fails.
   */
  load(
    keys: readonly EntityKey[],
  ): Promise<{ entity: StoredEntity | undefined; records: readonly OnceRecord[] }[]>;
  /**
   * Makes each write whose `expected` holds, and says for each whether it did. It resolves once they
   * are durable.
   *
   * If they may have been made, or may yet be, it rejects with `OUTCOME_UNKNOWN`. A later write with
   * the same `expected` settles the doubt, so at most one of the two may ever be made.
   *
   * Any other error says that none is made. If the database refuses the data of some write, as a
   * constraint does, the code is `INVALID`, and the message names the cause. The writes are then sent
   * again in smaller batches, until only that write fails.
   */
  save(writes: readonly EntityWrite[]): Promise<boolean[]>;
  /** The alarms of one name that are due by `until`, the earliest first. */
  alarms(name: string, until: number, limit: number): Promise<{ id: string; time: number }[]>;
  /**
   * Drops the records and entities whose `expiresAt` is `now` or earlier.
   * @param signal - Aborts when the entities close. They wait for the result, so resolve at once.
   */
  prune(now: number, signal?: AbortSignal): Promise<void>;
  /** Called when no entities use the store any more. It may be used again afterwards. */
  close?(): Promise<void>;
  /** @internal */
  readonly finder?: EntityFinder;
  /** @internal With this, `load` gives `timers` too, and `save` makes a write's `messages`. */
  readonly messages?: MessageStore | undefined;
}

/** @internal */
export interface Loaded {
  entity: StoredEntity | undefined;
  records: readonly OnceRecord[];
  timers?: readonly StoredTimer[] | undefined;
}

/** @internal A load reads no further key once its states and records are this large. */
export const MAX_LOAD_SIZE = 4 * 2 ** 20;

/** @internal Reads one key after another, until the results are as large as a load may be. */
export function loadFirst<Key>(keys: readonly Key[], read: (key: Key) => Loaded): Loaded[] {
  const results = [];
  let size = 0;
  for (const key of keys) {
    const loaded = read(key);
    results.push(loaded);
    size += loaded.entity?.data.length ?? 0;
    for (const { data } of loaded.records) size += data.length;
    for (const { key } of loaded.timers ?? []) size += key.length + ROW_SIZE;
    if (size >= MAX_LOAD_SIZE) break;
  }
  return results;
}

/** @internal Takes entities until their data are as large as a load may be. */
export function takeFirst<Row extends { readonly data: string }>(rows: Iterable<Row>): Row[] {
  const taken = [];
  let size = 0;
  for (const row of rows) {
    taken.push(row);
    if ((size += row.data.length) >= MAX_LOAD_SIZE) break;
  }
  return taken;
}

/** @internal A row that expires has no state. It stays for its once-records, or as a fence. */
export function hasState(entity: StoredEntity | undefined): entity is StoredEntity {
  return entity !== undefined && entity.expiresAt === undefined;
}
