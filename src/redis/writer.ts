import { failure, type ActorwireError, type Report } from '../core/errors.js';
import { microtask } from '../core/event-loop.js';
import type { Publication } from '../server/feed/entry.js';
import { isRefusal } from './connection.js';
import type { Store } from './store.js';
import type { Settings } from './options.js';
import { Outbox } from './outbox.js';
import { NOWHERE, type Position } from './position.js';
import { join } from './scripts/join.js';
import { publish, RECEIPT_LIFETIME, type Write } from './scripts/publish.js';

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
  /** Where the last confirmed write ended. */
  position: Position = NOWHERE;

  constructor(
    settings: Settings,
    private readonly report: Report,
  ) {
    this.#outbox = new Outbox(settings);
  }

  publish(publication: Publication): void {
    this.#outbox.add(publication);
    // The rest of the caller's turn joins this write.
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
    if (isSameEpoch && Date.now() - this.#doubtedSince < MAX_DOUBT) return;
    // Redis cannot tell whether it had this write. A state bears repeating, and an event does not.
    const write = this.#outbox.next();
    if (!write || write.isKeyed) return;
    const count = write.batches.reduce((sum, batch) => sum + batch.count, 0);
    this.#settle(
      failure(
        'OUTCOME_UNKNOWN',
        `Redis cannot say whether ${count} messages were published before it went away. They are not sent again.`,
      ),
    );
  }

  async #send(store: Store, write: Write): Promise<void> {
    const { epoch } = this.position;
    const sentAt = Date.now();
    let receipt;
    try {
      receipt = await publish(store, epoch, write);
    } catch (error) {
      if (!isRefusal(error)) this.#doubtedSince ??= sentAt;
      throw error;
    }
    if (!receipt) return this.#join(store);
    this.position = { epoch, seq: receipt.head };
    if (receipt.refused === 0) return this.#settle();
    this.#settle(
      failure(
        'OVERLOADED',
        `${receipt.refused} messages were dropped, since Redis keeps maxKeys keys already. Retire some, or raise maxKeys.`,
      ),
    );
  }

  #settle(error?: ActorwireError): void {
    this.#doubtedSince = undefined;
    this.#outbox.settle(error);
    if (error) this.report(error);
  }
}
