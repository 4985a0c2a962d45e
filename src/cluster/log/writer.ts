import { microtask, wallTime } from '../../core/env.js';
import { failure, type ActorwireError, type ErrorCode, type Report } from '../../core/errors.js';
import { advance, type Transitions } from '../../core/machine.js';
import type { Publication } from '../../server/feed/entry.js';
import { RECEIPT_LIFETIME, type ChannelStore, type Receipt, type Write } from '../driver.js';
import { join } from './join.js';
import { hasPassed, NOWHERE, type Position } from './lineage.js';
import { WriteQueue, type QueueLimits } from './write-queue.js';

/** Leaves a minute for a repeat to reach Redis while the receipt is still there. */
const MAX_DOUBT = RECEIPT_LIFETIME - 60_000;

/**
 * | State    | Meaning                                                                              |
 * | -------- | ------------------------------------------------------------------------------------ |
 * | joining  | The writer has no connection, or must ask for the epoch. Redis has none of the queue |
 * | idle     | No write is on its way                                                               |
 * | sending  | A write is on its way, and no earlier attempt at it has reached the log              |
 * | in doubt | Redis may have some of a write. It is repeated while Redis still has its receipt     |
 */
type WriterState = 'joining' | 'idle' | 'sending' | 'in doubt';

/** `refused`: Redis added nothing. `forgotten`: Redis can no longer say whether it had the write. */
type WriterEvent =
  'joined' | 'sent' | 'confirmed' | 'refused' | 'unanswered' | 'forgotten' | 'disconnected';

const TRANSITIONS: Transitions<WriterState, WriterEvent> = {
  joining: { joined: 'idle', disconnected: 'joining' },
  idle: { sent: 'sending', disconnected: 'joining' },
  sending: { confirmed: 'idle', refused: 'joining', unanswered: 'in doubt' },
  'in doubt': {
    joined: 'in doubt',
    sent: 'in doubt',
    refused: 'in doubt',
    unanswered: 'in doubt',
    disconnected: 'in doubt',
    confirmed: 'idle',
    forgotten: 'idle',
  },
};

/**
 * Publishes in order, one write at a time. A lone message leaves at once, and whatever comes while
 * Redis answers makes up the next write.
 */
export class LogWriter {
  readonly #queue: WriteQueue;
  #state: WriterState = 'joining';
  #wake: (() => void) | undefined;
  /** When the writer last left `idle`, from which its doubt is counted. */
  #sentAt = 0;
  /** Why some of the present write was given up. */
  #loss: ActorwireError | undefined;
  /** How many publications were confirmed since the reader last had them all. */
  #confirmed = 0;
  /** Where the last confirmed write ended. */
  position: Position = NOWHERE;

  /** @param reader - Where this process has read to. A publisher reads nothing. */
  constructor(
    limits: QueueLimits,
    private readonly report: Report,
    private readonly reader: { readonly position: Position } = { position: NOWHERE },
  ) {
    this.#queue = new WriteQueue(limits);
  }

  /** How many publications the reader has yet to read. It may be too high, but is never too low. */
  get unread(): number {
    return this.#queue.size + this.#confirmedUnread();
  }

  publish(publication: Publication): void {
    this.#queue.add(publication);
    // Waking in a microtask lets what the caller publishes next join the same write.
    if (this.#wake) microtask(this.#wake);
    this.#wake = undefined;
  }

  /** Resolves once all that waits now is in Redis or given up, with the error if some was. */
  settled(): Promise<ActorwireError | undefined> {
    return this.#queue.settled();
  }

  /** Writes over one connection until that ends. */
  async run(store: ChannelStore, working: () => void): Promise<void> {
    let wake: (() => void) | undefined;
    void store.ended.then(() => wake?.());
    try {
      await this.#join(store);
      while (store.isOpen) {
        const write = this.#queue.take();
        if (write) await this.#send(store, write);
        working();
        if (this.#queue.size > 0 || !store.isOpen) continue;
        await new Promise<void>((resolve) => (this.#wake = wake = resolve));
      }
    } finally {
      this.#on('disconnected');
    }
  }

  /** Gives up what waits. Call it once the connection has ended. */
  abandon(): void {
    const { size } = this.#queue;
    if (size === 0) return;
    const error = failure(
      'CLOSED',
      `Closed with ${size} messages that Redis had not confirmed within closeTimeout. Count them as not published.`,
    );
    while (this.#queue.take()) this.#queue.settle(error);
    this.report(error);
  }

  #on(event: WriterEvent): void {
    this.#state = advance(TRANSITIONS, this.#state, event);
  }

  async #join(store: ChannelStore): Promise<void> {
    const epoch = await join(store, this.position);
    const isSameEpoch = epoch === this.position.epoch;
    if (!isSameEpoch) this.position = { epoch, seq: 0 };
    this.#on('joined');
    if (this.#state !== 'in doubt') return;
    if (isSameEpoch && wallTime() - this.#sentAt < MAX_DOUBT) return;
    this.#on('forgotten');
    // A state bears repeating, and an event does not.
    const count = this.#queue.keepLastStates();
    if (count === 0) return;
    this.#giveUp(
      'OUTCOME_UNKNOWN',
      `Redis cannot say whether ${count} messages were published before it went away. They are not sent again.`,
    );
  }

  async #send(store: ChannelStore, write: Write): Promise<void> {
    if (this.#state === 'idle') this.#sentAt = wallTime();
    this.#on('sent');
    let receipt;
    try {
      receipt = await store.append(this.position.epoch, write);
    } catch (error) {
      const { addedNothing, isFull } = store.judge(error);
      this.#on(addedNothing ? 'refused' : 'unanswered');
      if (isFull) await this.#makeRoom(store);
      throw error;
    }
    this.#on(receipt ? 'confirmed' : 'refused');
    if (receipt) this.#settle(receipt);
    else await this.#join(store);
  }

  #settle({ head, refused }: Receipt): void {
    if (refused > 0) {
      this.#giveUp(
        'OVERLOADED',
        `${refused} messages were dropped, since Redis keeps maxKeys keys already. Retire some, or raise maxKeys.`,
      );
    }
    this.#confirmed = this.#confirmedUnread() + this.#queue.settle(this.#loss);
    this.position = { epoch: this.position.epoch, seq: head };
    this.#loss = undefined;
  }

  async #makeRoom(store: ChannelStore): Promise<void> {
    // Redis counts a command towards its memory, so a large write may not fit even an empty one.
    if (this.#state !== 'in doubt') this.#queue.halveWrite();
    const count = await store.makeRoom(this.position.epoch);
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
