import type { Observable, Subscriber } from 'rxjs';
import type { Report } from './errors.js';
import { Guarded } from './guarded.js';

/**
 * A Subject whose subscribers are guarded and may be given the current values first. It also spares
 * the browser bundle RxJS's own, which is half a kilobyte.
 */
export class Emitter<T> {
  // Replaced rather than changed, so that subscribing during an emission does not disturb it.
  #subscribers: readonly Subscriber<T>[] = [];
  #hasEnded = false;

  get observed(): boolean {
    return this.#subscribers.length > 0;
  }

  observe(report?: Report, current?: () => T[]): Observable<T> {
    return new Guarded((subscriber) => {
      this.#subscribers = [...this.#subscribers, subscriber];
      for (const value of current?.() ?? []) subscriber.next(value);
      if (this.#hasEnded) subscriber.complete();
      return () => (this.#subscribers = this.#subscribers.filter((other) => other !== subscriber));
    }, report);
  }

  next(value: T): void {
    for (const subscriber of this.#subscribers) subscriber.next(value);
  }

  /** Ends every subscription, with `error` if there is one. */
  complete(error?: unknown): void {
    this.#hasEnded = true;
    for (const subscriber of this.#subscribers) {
      if (error) subscriber.error(error);
      else subscriber.complete();
    }
  }
}
