import type { Backoff } from './backoff.js';
import { startTimer } from './env.js';
import type { Cancel } from './sink.js';

/** Tries one piece of work again and again, and waits longer after each failure in a row. */
export class Retrier {
  /** How many waits there have been since the work last succeeded. */
  failures = 0;
  readonly #backoff: Backoff;
  readonly #start: (delay: number, task: () => void) => Cancel;
  #cancelWait: Cancel | undefined;

  /** @param start - Starts the timer of each wait. */
  constructor(backoff: Backoff, start: (delay: number, task: () => void) => Cancel = startTimer) {
    this.#backoff = backoff;
    this.#start = start;
  }

  get isWaiting(): boolean {
    return this.#cancelWait !== undefined;
  }

  /** Counts a failure, and runs `attempt` after the wait. It replaces an attempt that still waits. */
  retry(attempt: () => void): void {
    this.cancel();
    this.#cancelWait = this.#start(this.#backoff(this.failures++), () => {
      this.#cancelWait = undefined;
      attempt();
    });
  }

  /** As `retry`, for a loop that awaits. It resolves early if `signal` is aborted. */
  pause(signal?: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      if (signal?.aborted) return resolve();
      const wake = (): void => {
        this.cancel();
        signal?.removeEventListener('abort', wake);
        resolve();
      };
      this.retry(wake);
      signal?.addEventListener('abort', wake);
    });
  }

  /** Notes that the work has succeeded, so that the next wait is the shortest again. */
  reset(): void {
    this.failures = 0;
  }

  /** Drops the attempt that waits, if there is one. */
  cancel(): void {
    this.#cancelWait?.();
    this.#cancelWait = undefined;
  }
}
