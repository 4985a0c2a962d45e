import { Subject, type Observable } from 'rxjs';
import { captureContext, type AsyncContext } from '../core/async-context.js';
import { microtask } from '../core/env.js';
import type { Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';
import { Queue } from '../core/queue.js';

interface Waiting<T> {
  readonly item: T;
  readonly size: number;
  /** The async context of the connection that it came by. */
  readonly context: AsyncContext;
  /** Tells the sender that there is room for it. */
  readonly onAdmitted: () => void;
}

/**
 * Commands on their way to the application. They wait for a consumer, and those past the capacity are
 * not admitted, which is what slows their senders.
 */
export class Inbox<T> {
  readonly #admitted = new Queue<Waiting<T>>();
  readonly #held = new Queue<Waiting<T>>();
  readonly #subject = new Subject<T>();
  readonly #takers = new Queue<(item: T | undefined) => void>();
  readonly #capacity: number;
  readonly #maxBytes: number;
  #admittedBytes = 0;
  #bytes = 0;
  /** While a `for await` runs, it sets the pace for subscribers too. */
  #loops = 0;
  #isDispatching = false;
  #isClosed = false;
  readonly items$: Observable<T>;

  constructor(capacity: number, maxBytes: number, report: Report) {
    this.#capacity = capacity;
    this.#maxBytes = maxBytes;
    this.items$ = new Guarded((subscriber) => {
      this.#subject.subscribe(subscriber);
      // Waiting commands are dispatched later, so that all who subscribe in one go get them.
      microtask(() => this.#dispatch());
    }, report);
  }

  get size(): number {
    return this.#admitted.size + this.#held.size;
  }

  fits(size: number): boolean {
    return this.#bytes + size <= this.#maxBytes;
  }

  push(item: T, size: number, onAdmitted: () => void): void {
    this.#held.push({ item, size, context: captureContext(), onAdmitted });
    this.#bytes += size;
    this.#dispatch();
  }

  /** The next item, or `undefined` once the inbox is closed and empty. */
  take(): Promise<T | undefined> {
    return new Promise((resolve) => {
      this.#takers.push(resolve);
      this.#dispatch();
    });
  }

  async *loop(): AsyncGenerator<T, void, undefined> {
    this.#loops++;
    try {
      for (let item; (item = await this.take()) !== undefined;) yield item;
    } finally {
      this.#loops--;
      this.#dispatch();
    }
  }

  /** What is waiting can still be consumed. */
  close(): void {
    this.#isClosed = true;
    this.#dispatch();
  }

  #dispatch(): void {
    if (this.#isDispatching) return;
    this.#isDispatching = true;
    this.#admit();
    while (this.#takers.size > 0 || (this.#loops === 0 && this.#subject.observed)) {
      const next = this.#admitted.shift();
      if (!next) break;
      this.#admittedBytes -= next.size;
      this.#bytes -= next.size;
      this.#takers.shift()?.(next.item);
      next.context.runInAsyncScope(this.#subject.next, this.#subject, next.item);
      this.#admit();
    }
    this.#isDispatching = false;
    if (!this.#isClosed || this.#admitted.size > 0) return;
    for (let taker; (taker = this.#takers.shift());) taker(undefined);
    this.#subject.complete();
  }

  #admit(): void {
    while (this.#admitted.size < this.#capacity && this.#admittedBytes < this.#maxBytes / 2) {
      const next = this.#held.shift();
      if (!next) return;
      this.#admitted.push(next);
      this.#admittedBytes += next.size;
      next.onAdmitted();
    }
  }
}
