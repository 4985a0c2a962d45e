import { failure, type ActorwireError } from '../../core/errors.js';
import { Queue } from '../../core/queue.js';
import { audienceIdOf, type Publication } from '../../server/feed/entry.js';
import type { Write } from '../driver.js';
import { encode, LogBatch, toBatches } from './batch.js';

const MAX_BATCHES_PER_WRITE = 16;

export interface QueueLimits {
  readonly maxQueued: number;
  readonly maxQueuedBytes: number;
}

interface Waiter {
  /** The waiter is resolved once this many publications have been settled. */
  readonly mark: number;
  readonly outcome: Promise<ActorwireError | undefined>;
  readonly resolve: (error: ActorwireError | undefined) => void;
  error?: ActorwireError | undefined;
}

/** The publications that Redis has not confirmed, in order and within limits. It holds no socket. */
export class WriteQueue {
  #batches = new Queue<LogBatch>();
  readonly #waiters = new Queue<Waiter>();
  #write: { readonly number: number; readonly batches: readonly LogBatch[] } | undefined;
  #writes = 0;
  /** A write is made smaller for a Redis that is short of memory, until nothing waits any more. */
  #batchesPerWrite = MAX_BATCHES_PER_WRITE;
  #added = 0;
  #settled = 0;
  #bytes = 0;
  /** How many publications the present write began with, and their length. */
  #taken = { count: 0, length: 0 };

  constructor(private readonly limits: QueueLimits) {}

  get size(): number {
    return this.#added - this.#settled;
  }

  add(publication: Publication): void {
    const { maxQueued, maxQueuedBytes } = this.limits;
    const encoded = encode(publication);
    const length = encoded.line.length + encoded.extra.length;
    if (this.size >= maxQueued || this.#bytes + length > maxQueuedBytes) {
      const limit = this.size >= maxQueued ? 'maxQueued' : 'maxQueuedBytes';
      throw failure(
        'OVERLOADED',
        `${this.size} messages wait for Redis, and this one is over ${limit}. Try again later, or raise it.`,
      );
    }
    let batch = this.#batches.at(this.#batches.size - 1);
    if (!batch || batch.isFull) this.#batches.push((batch = new LogBatch()));
    batch.add(publication, encoded);
    this.#added++;
    this.#bytes += length;
  }

  /** Makes a write of the oldest publications. It gives that same write again until `settle`. */
  take(): Write | undefined {
    if (this.#write || this.#batches.size === 0) return this.#write;
    const length = Math.min(this.#batches.size, this.#batchesPerWrite);
    const batches = Array.from({ length }, () => this.#batches.shift() as LogBatch);
    this.#taken = { count: 0, length: 0 };
    for (const batch of batches) {
      this.#taken.count += batch.count;
      this.#taken.length += batch.length;
    }
    return (this.#write = { number: ++this.#writes, batches });
  }

  /**
   * Leaves only the last state of each key in the present write, as a new one, since clients may have
   * had them all. Gives how many events it took out.
   */
  keepLastStates(): number {
    const all = this.#write?.batches.flatMap((batch) => batch.publications()) ?? [];
    const states = all.filter(({ key }) => key !== undefined);
    const nameOf = (state: Publication): string => JSON.stringify([audienceIdOf(state), state.key]);
    const last = new Map(states.map((state) => [nameOf(state), state]));
    const kept = states.filter((state) => last.get(nameOf(state)) === state);
    if (kept.length < all.length)
      this.#write = { number: ++this.#writes, batches: toBatches(kept) };
    return all.length - states.length;
  }

  /** Leaves the first half of the present write as a new one. Redis must have none of it. */
  halveWrite(): void {
    const batches = this.#write?.batches ?? [];
    if (batches.length < 2) return;
    const half = (this.#batchesPerWrite = Math.ceil(batches.length / 2));
    const waiting = new Queue<LogBatch>();
    for (const batch of batches.slice(half)) {
      waiting.push(batch);
      this.#taken.count -= batch.count;
      this.#taken.length -= batch.length;
    }
    while (this.#batches.size > 0) waiting.push(this.#batches.shift() as LogBatch);
    this.#batches = waiting;
    this.#write = { number: ++this.#writes, batches: batches.slice(0, half) };
  }

  /** Ends the write that `take` gave. Gives how many publications it began with. */
  settle(error?: ActorwireError): number {
    const { count, length } = this.#taken;
    this.#settled += count;
    this.#bytes -= length;
    this.#write = undefined;
    if (this.size === 0) this.#batchesPerWrite = MAX_BATCHES_PER_WRITE;
    const waiters = this.#waiters;
    for (let index = 0, waiter; error && (waiter = waiters.at(index)); index++) {
      waiter.error ??= error;
    }
    for (let waiter; (waiter = waiters.at(0)) && waiter.mark <= this.#settled; waiters.shift()) {
      waiter.resolve(waiter.error);
    }
    return count;
  }

  /** Resolves once all that waits now is settled, with the first error among it. */
  settled(): Promise<ActorwireError | undefined> {
    if (this.size === 0) return Promise.resolve(undefined);
    const last = this.#waiters.at(this.#waiters.size - 1);
    if (last?.mark === this.#added) return last.outcome;
    let resolve!: Waiter['resolve'];
    const outcome = new Promise<ActorwireError | undefined>((settle) => (resolve = settle));
    this.#waiters.push({ mark: this.#added, outcome, resolve });
    return outcome;
  }
}
