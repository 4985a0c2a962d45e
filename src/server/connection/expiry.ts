import { startTimer, wallTime } from '../../core/env.js';
import { MAX_DELAY } from '../../core/options.js';
import type { Cancel } from '../../core/sink.js';

// With less time left than this, a new token could not arrive.
const MIN_RENEWAL_TIME = 100;

/** The end of a connection's access. Each time that half of the rest has passed, it asks for a renewal. */
export class Expiry {
  #expiresAt = Infinity;
  #cancelTimer: Cancel | undefined;

  constructor(
    private readonly askToRenew: () => void,
    private readonly expire: () => void,
  ) {}

  /** @param expiresAt - As `Date.now()` counts. */
  set(expiresAt: number): void {
    this.cancel();
    this.#expiresAt = expiresAt;
    if (expiresAt === Infinity) return;
    const left = expiresAt - wallTime();
    const isLast = left <= MIN_RENEWAL_TIME;
    const wake = (): void => {
      if (isLast || wallTime() >= expiresAt) return this.expire();
      this.set(expiresAt);
      this.askToRenew();
    };
    this.#cancelTimer = startTimer(
      isLast ? Math.max(left, 0) : Math.min(left / 2, MAX_DELAY),
      wake,
    );
  }

  /**
   * Whether the date has passed. The timer alone cannot tell: it stands still while the machine
   * sleeps, and comes after other work when the process has stalled.
   */
  get hasPassed(): boolean {
    return wallTime() >= this.#expiresAt;
  }

  /** Ends access if the date has passed. */
  check(): void {
    if (this.hasPassed) this.expire();
  }

  cancel(): void {
    this.#cancelTimer?.();
    this.#expiresAt = Infinity;
  }
}
