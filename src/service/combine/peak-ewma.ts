/** A latency estimate that jumps to any slower answer, and otherwise fades towards recent ones. */
export class PeakEwma {
  #estimate: number;
  #updatedAt = performance.now();

  constructor(
    initial: number,
    private readonly decay: number,
  ) {
    this.#estimate = initial;
  }

  /** It fades towards zero while unused, so that a slow endpoint is tried again in time. */
  read(): number {
    this.record(0);
    return this.#estimate;
  }

  record(latency: number): void {
    const now = performance.now();
    const kept = Math.exp((this.#updatedAt - now) / this.decay);
    this.#updatedAt = now;
    this.#estimate = Math.max(latency, this.#estimate * kept + latency * (1 - kept));
  }
}
