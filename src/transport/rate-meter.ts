import { now } from '../core/env.js';

/** A token bucket that holds one second of messages. It reads the clock only when it runs dry. */
export class RateMeter {
  readonly #perSecond: number;
  #tokens: number;
  #debt = 0;
  #filledAt = now();

  constructor(perSecond: number) {
    this.#tokens = this.#perSecond = perSecond;
  }

  /** Counts messages, and gives how long to wait before reading more. */
  charge(messages: number): number {
    this.#tokens -= messages;
    if (this.#tokens >= 0) return 0;
    const time = now();
    const earned = ((time - this.#filledAt) * this.#perSecond) / 1000;
    this.#tokens += Math.min(earned, this.#debt + this.#perSecond);
    this.#debt = Math.max(-this.#tokens, 0);
    this.#filledAt = time;
    return (this.#debt * 1000) / this.#perSecond;
  }
}
