/** A token bucket that holds one second of messages. It reads the clock only when it runs dry. */
export class RateMeter {
  readonly #perSecond: number;
  #tokens: number;
  #filledAt = performance.now();

  constructor(perSecond: number) {
    this.#tokens = this.#perSecond = perSecond;
  }

  /** Counts messages, and gives how long to wait before reading more. */
  charge(messages: number): number {
    this.#tokens -= messages;
    if (this.#tokens >= 0) return 0;
    const now = performance.now();
    const earned = ((now - this.#filledAt) * this.#perSecond) / 1000;
    this.#tokens += Math.min(earned, this.#perSecond);
    this.#filledAt = now;
    return this.#tokens >= 0 ? 0 : (-this.#tokens * 1000) / this.#perSecond;
  }
}
