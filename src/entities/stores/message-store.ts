/*
 * What a store keeps of saved messages and timers. Each is a row that its sender's write adds and its
 * receiver's write deletes, on condition that it is still there. So it takes effect exactly once.
 *
 * The messages from one sender to one receiver are a lane, in the order of their writes. A message is
 * *ready* at some time if neither it nor one before it in its lane is parked, or is due later than that.
 * A timer is in no lane. Names, ids, keys, senders and errors are text as in an `EntityKey`.
 */
import type { Alarm, EntityKey } from './entity-key.js';

/** @internal Its `name` and `id` are the receiver's. */
export interface NewMessage extends EntityKey {
  /** Unique for good, in the URL-safe alphabet of base64. */
  readonly messageId: string;
  /** Tells the receiver's lanes apart. A timer has none. */
  readonly sender: string | undefined;
  /** The key of a timer, whose receiver is the entity that is written. */
  readonly timer: string | undefined;
  /** When it is first due, in whole milliseconds since 1970. It is 0 for a message, whatever any clock says. */
  readonly time: number;
  /** The method and its arguments, as JSON. */
  readonly data: string;
}

/** @internal The part of an `EntityWrite` that changes messages. It is made with that write or not at all. */
export interface MessageChanges {
  /** Messages and timers of the written entity to delete. If one is missing, the write is not made. */
  readonly taken: readonly string[];
  /** Timers of the written entity to delete, if they are there. */
  readonly removed: readonly string[];
  /** In the order in which they were sent. */
  readonly added: readonly NewMessage[];
}

/** @internal A load gives one for each timer of an entity, parked or not, and even if the entity has no row. */
export interface StoredTimer {
  readonly key: string;
  readonly messageId: string;
  /** The `time` that it was added with. */
  readonly time: number;
}

/** @internal */
export interface StoredMessage extends NewMessage {
  /** How many attempts have failed. */
  readonly attempts: number;
  /** When it is due now, or `undefined` if it is parked. */
  readonly due: number | undefined;
  /** Why its last attempt failed. */
  readonly error: string | undefined;
}

/** @internal */
export interface InboxPage {
  /**
   * Timers that are ready, the earliest first, and then messages that are ready, each lane in order.
   * It ends at `PAGE_MESSAGES`, or once its `data` has `PAGE_SIZE` characters.
   */
  readonly messages: readonly StoredMessage[];
  /** When the next one that is not in the page is ready. If the page is full, it may simply be 0. */
  readonly next: number | undefined;
}

/** @internal A failed attempt. Its `name` and `id` are the receiver's. */
export interface FailedAttempt extends EntityKey {
  readonly messageId: string;
  /** It is recorded only if the message is there, and has one attempt fewer than this. */
  readonly attempts: number;
  /** When to try again, or `undefined` to park the message. */
  readonly due: number | undefined;
  readonly error: string;
}

/**
 * @internal Entities whose stores have the same one of these can send to each other. Only a write
 * that adds a message may need a table or a right that entities did not need before.
 */
export interface MessageStore {
  /**
   * The receivers of one name that have something ready by `until`, the earliest first. A receiver
   * may come more than once. The cost must follow neither later timers nor the length of a lane.
   */
  due(name: string, until: number, limit: number): Promise<Alarm[]>;
  /** One page for each receiver, in order. As `load` may, it may leave out keys past `MAX_LOAD_SIZE`. */
  pages(receivers: readonly EntityKey[], now: number): Promise<InboxPage[]>;
  /** Says for each whether it was recorded. */
  recordFailures(failures: readonly FailedAttempt[]): Promise<boolean[]>;
  /** The parked messages of one name whose `messageId` comes after `after`, in that order. */
  parked(name: string, after: string, limit: number): Promise<StoredMessage[]>;
  /** Some of one receiver's messages, each lane in order, and then its timers, ready or not. */
  waiting(receiver: EntityKey, limit: number): Promise<StoredMessage[]>;
  /** Makes a parked message due at 0, with no attempts and no error. Gives its receiver's id, if it was parked. */
  retry(name: string, messageId: string): Promise<string | undefined>;
  /** Deletes a parked message. Gives its receiver's id, if it was parked. */
  discard(name: string, messageId: string): Promise<string | undefined>;
}

/** @internal */
export const PAGE_MESSAGES = 100;
/** @internal */
export const PAGE_SIZE = 256 * 2 ** 10;

/** @internal A message counts as this many characters more than its JSON, since a row has a cost of its own. */
export const ROW_SIZE = 200;

/** @internal Takes the messages that fit into a page. Its `next` is 0 if that left any out, and else `later()`. */
export function pageOf(ready: Iterable<StoredMessage>, later: () => number | undefined): InboxPage {
  const messages = [];
  let size = 0;
  for (const message of ready) {
    if (messages.length === PAGE_MESSAGES || size >= PAGE_SIZE) return { messages, next: 0 };
    messages.push(message);
    size += message.data.length;
  }
  return { messages, next: later() };
}
