import { MAX_DELAY } from '../../core/options.js';

// With less time left than this, a new token could not arrive.
const LAST_CALL = 100;

/** Access that ends. Each time that half of what is left has passed, it asks for a renewal. */
export class Lease {
  readonly #askToRenew: () => void;
  readonly #expire: () => void;
  #timer: NodeJS.Timeout | undefined;

  constructor(expiresAt: number, askToRenew: () => void, expire: () => void) {
    this.#askToRenew = askToRenew;
    this.#expire = expire;
    this.extend(expiresAt);
  }

  extend(expiresAt: number): void {
    this.cancel();
    if (expiresAt === Infinity) return;
    const left = expiresAt - Date.now();
    const wake = (): void => {
      if (left <= LAST_CALL || Date.now() >= expiresAt) return this.#expire();
      this.extend(expiresAt);
      this.#askToRenew();
    };
    this.#timer = setTimeout(
      wake,
      left <= LAST_CALL ? Math.max(left, 0) : Math.min(left / 2, MAX_DELAY),
    );
  }

  cancel(): void {
    clearTimeout(this.#timer);
  }
}
