import { microtask, wallTime } from '../core/env.js';
import { failure, type ActorwireError, type ErrorCode, type Report } from '../core/errors.js';
import type { Publication } from '../server/feed/entry.js';
import { isOutOfMemory, isRefusal } from './connection.js';
import type { Settings } from './options.js';
import { Outbox } from './outbox.js';
import { hasPassed, join, NOWHERE, type Position } from './scripts/join.js';
import { PARTLY_WRITTEN } from './scripts/log.js';
import { makeRoom, publish, RECEIPT_LIFETIME, type Write } from './scripts/publish.js';
import type { Store } from './store.js';

/** Leaves a minute for a repeat to reach Redis while the receipt is still there. */
const MAX_DOUBT = RECEIPT_LIFETIME - 60_000;

/**
 * Publishes in order, one write at a time. A lone message leaves at once, and whatever comes while
 * Redis answers makes up the next write.
 */
export class Writer {
  readonly #outbox: Outbox;
  #wake: (() => void) | undefined;
  /** Since when the present write may be in Redis without its answer having come. */
  #doubtedSince: number | undefined;
  /** Why some of the present write was given up. */
  #loss: ActorwireError | undefined;
  /** How many publications were confirmed since the reader last had them all. */
  #confirmed = 0;
  /** Where the last confirmed write ended. */
  position: Position = NOWHERE;

  /** @param reader - Where this process has read to. A publisher reads nothing. */
  constructor(
    settings: Settings,
    private readonly report: Report,
    private readonly reader: { readonly position: Position } = { position: NOWHERE },
  ) {
    this.#outbox = new Outbox(settings);
  }

  /** How many publications the reader has yet to read. It may be too high, but is never too low. */
  get unread(): number {
    return this.#outbox.size + this.#confirmedUnread();
  }

  publish(publication: Publication): void {
    this.#outbox.add(publication);
    // Waking in a microtask lets what the caller publishes next join the same write.
    if (this.#wake) microtask(this.#wake);
    this.#wake = undefined;
  }

  /** Resolves once all that waits now is in Redis or given up, with the error if some was. */
  settled(): Promise<ActorwireError | undefined> {
    return this.#outbox.settled();
  }

  async run(store: Store, working: () => void): Promise<void> {
    let wake: (() => void) | undefined;
    void store.connection.ended.then(() => wake?.());
    await this.#join(store);
    while (store.connection.isOpen) {
      const write = this.#outbox.next();
      if (write) await this.#send(store, write);
      working();
      if (this.#outbox.size > 0 || !store.connection.isOpen) continue;
      await new Promise<void>((resolve) => (this.#wake = wake = resolve));
    }
  }

  /** Gives up what waits. Call it once the connection has ended. */
  abandon(): void {
    const { size } = this.#outbox;
    if (size === 0) return;
    const error = failure(
      'CLOSED',
      `Closed with ${size} messages that Redis had not confirmed within closeTimeout. Count them as not published.`,
    );
    while (this.#outbox.next()) this.#outbox.settle(error);
    this.report(error);
  }

  async #join(store: Store): Promise<void> {
    const epoch = await join(store, this.position);
    const isSameEpoch = epoch === this.position.epoch;
    if (!isSameEpoch) this.position = { epoch, seq: 0 };
    if (this.#doubtedSince === undefined) return;
    if (isSameEpoch && wallTime() - this.#doubtedSince < MAX_DOUBT) return;
    // Redis cannot tell whether it had this write. A state bears repeating, and an event does not.
    this.#doubtedSince = undefined;
    const count = this.#outbox.dropEvents();
    if (count === 0) return;
    this.#giveUp(
      'OUTCOME_UNKNOWN',
      `Redis cannot say whether ${count} messages were published before it went away. They are not sent again.`,
    );
  }

  async #send(store: Store, write: Write): Promise<void> {
    const { epoch } = this.position;
    const sentAt = wallTime();
    let receipt;
    try {
      receipt = await publish(store, epoch, write);
    } catch (error) {
      const addedNothing = isRefusal(error) && !String(error).includes(PARTLY_WRITTEN);
      if (!addedNothing) this.#doubtedSince ??= sentAt;
      if (isOutOfMemory(error)) await this.#makeRoom(store);
      throw error;
    }
    if (!receipt) return this.#join(store);
    if (receipt.refused > 0) {
      this.#giveUp(
        'OVERLOADED',
        `${receipt.refused} messages were dropped, since Redis keeps maxKeys keys already. Retire some, or raise maxKeys.`,
      );
    }
    this.#confirmed = this.#confirmedUnread() + this.#outbox.settle(this.#loss);
    this.position = { epoch, seq: receipt.head };
    this.#doubtedSince = this.#loss = undefined;
  }

  async #makeRoom(store: Store): Promise<void> {
    // Redis counts a command towards its memory, so a large write may not fit even an empty one.
    if (this.#doubtedSince === undefined) this.#outbox.halveWrite();
    const count = await makeRoom(store, this.position.epoch);
    if (count === 0) return;
    const text = `Redis is out of memory, so the oldest ${count} messages of replay and history were dropped. Lower replay and maxHistoryBytes, or give Redis more memory.`;
    this.report(failure('OVERLOADED', text));
  }

  /** Reports a loss at once, and keeps it for those who wait for the present write. */
  #giveUp(code: ErrorCode, message: string): void {
    const error = failure(code, message);
    this.#loss ??= error;
    this.report(error);
  }

  #confirmedUnread(): number {
    const { position } = this.reader;
    if (hasPassed(position, this.position)) return 0;
    const isSameEpoch = position.epoch === this.position.epoch;
    return Math.min(this.#confirmed, isSameEpoch ? this.position.seq - position.seq : Infinity);
  }
}
