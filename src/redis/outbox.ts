import { failure, type ActorwireError } from '../core/errors.js';
import { Queue } from '../core/queue.js';
import type { Publication } from '../server/feed/entry.js';
import { Batch, toLine } from './lines.js';
import type { Settings } from './options.js';
import type { Write } from './scripts/publish.js';

const MAX_BATCHES_PER_WRITE = 16;

interface Waiter {
  /** How many publications must be settled. */
  readonly mark: number;
  readonly outcome: Promise<ActorwireError | undefined>;
  readonly resolve: (error: ActorwireError | undefined) => void;
  error?: ActorwireError | undefined;
}

/** The publications that Redis has not confirmed, in order and within limits. It holds no socket. */
export class Outbox {
  readonly #batches = new Queue<Batch>();
  readonly #waiters = new Queue<Waiter>();
  #write: Write | undefined;
  #writes = 0;
  #added = 0;
  #settled = 0;
  #bytes = 0;
  #isKeyed = false;

  constructor(private readonly limits: Pick<Settings, 'maxQueued' | 'maxQueuedBytes'>) {}

  get size(): number {
    return this.#added - this.#settled;
  }

  add(publication: Publication): void {
    const { maxQueued, maxQueuedBytes } = this.limits;
    const line = toLine(publication);
    if (this.size >= maxQueued || this.#bytes + line.length > maxQueuedBytes) {
      const limit = this.size >= maxQueued ? 'maxQueued' : 'maxQueuedBytes';
      throw failure(
        'OVERLOADED',
        `${this.size} messages wait for Redis, and this one is over ${limit}. Try again later, or raise it.`,
      );
    }
    let batch = this.#batches.at(this.#batches.size - 1);
    if (!batch || batch.isFull) this.#batches.push((batch = new Batch()));
    batch.add(line);
    this.#added++;
    this.#bytes += line.length;
    this.#isKeyed = publication.key !== undefined;
  }

  /** The oldest publications. It is the same write, with the same number, until `settle`. */
  next(): Write | undefined {
    if (this.#write || this.#batches.size === 0) return this.#write;
    const length = Math.min(this.#batches.size, MAX_BATCHES_PER_WRITE);
    const batches = Array.from({ length }, () => this.#batches.shift() as Batch);
    return (this.#write = { number: ++this.#writes, batches, isKeyed: this.#isKeyed });
  }

  /** Ends the write that `next` gave. */
  settle(error?: ActorwireError): void {
    for (const { count, text } of this.#write?.batches ?? []) {
      this.#settled += count;
      this.#bytes -= text.length;
    }
    this.#write = undefined;
    const waiters = this.#waiters;
    for (let index = 0, waiter; error && (waiter = waiters.at(index)); index++) {
      waiter.error ??= error;
    }
    for (let waiter; (waiter = waiters.at(0)) && waiter.mark <= this.#settled; waiters.shift()) {
      waiter.resolve(waiter.error);
    }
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
