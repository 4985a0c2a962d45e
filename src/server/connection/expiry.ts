import { MAX_DELAY } from '../../core/options.js';

// With less time left than this, a new token could not arrive.
const MIN_RENEWAL_TIME = 100;

/** The end of a connection's access. Each time that half of the rest has passed, it asks for a renewal. */
export class Expiry {
  #expiresAt = Infinity;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly askToRenew: () => void,
    private readonly expire: () => void,
  ) {}

  /** @param expiresAt - As `Date.now()` counts. */
  set(expiresAt: number): void {
    this.cancel();
    this.#expiresAt = expiresAt;
    if (expiresAt === Infinity) return;
    const left = expiresAt - Date.now();
    const isLast = left <= MIN_RENEWAL_TIME;
    const wake = (): void => {
      if (isLast || Date.now() >= expiresAt) return this.expire();
      this.set(expiresAt);
      this.askToRenew();
    };
    this.#timer = setTimeout(wake, isLast ? Math.max(left, 0) : Math.min(left / 2, MAX_DELAY));
  }

  /** Timers stand still while a machine sleeps, so the date is also checked at each heartbeat. */
  check(): void {
    if (Date.now() >= this.#expiresAt) this.expire();
  }

  cancel(): void {
    clearTimeout(this.#timer);
    this.#expiresAt = Infinity;
  }
}
