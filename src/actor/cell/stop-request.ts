import { startTimer } from '../../core/event-loop.js';
import type { Cancel } from '../../core/sink.js';

/** A stop that was asked for and has not yet happened or been refused. All who ask share it. */
export class StopRequest {
  /** Resolves to true if the actor stopped, and to false if it refused. */
  readonly outcome: Promise<boolean>;
  /** Whether the stop may happen now, since no mail is left to drain. */
  isDue = false;
  mayRefuse = true;
  #resolve: (stopped: boolean) => void = () => {};
  #cancelTimer: Cancel | undefined;
  #deadline = Infinity;

  constructor() {
    this.outcome = new Promise((resolve) => (this.#resolve = resolve));
  }

  /** Sets a deadline for the stop, unless it has an earlier one. */
  limit(timeout: number, expire: () => void): void {
    const deadline = performance.now() + timeout;
    if (deadline >= this.#deadline) return;
    this.#deadline = deadline;
    this.#cancelTimer?.();
    this.#cancelTimer = startTimer(timeout, expire);
  }

  settle(stopped: boolean): void {
    this.#cancelTimer?.();
    this.#resolve(stopped);
  }
}
