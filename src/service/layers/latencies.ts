import { steadyNow } from '../../core/clock.js';

// Buckets grow by 1%, so from a millisecond to an hour there are about 1,500, whatever the traffic.
const BUCKETS_PER_E_FOLD = 100;

interface Bucket {
  count: number;
  slowest: number;
}

/** Gathers latencies period by period, and knows one quantile of the previous period. */
export class Latencies {
  readonly #buckets = new Map<number, Bucket>();
  #count = 0;
  #periodEnd: number;
  #previous: number | undefined;

  constructor(
    private readonly quantile: number,
    private readonly minSamples: number,
    private readonly period: number,
  ) {
    this.#periodEnd = steadyNow() + period;
  }

  /** The quantile, if the previous period had enough samples. */
  get threshold(): number | undefined {
    this.#rotate();
    return this.#previous;
  }

  record(latency: number): void {
    this.#rotate();
    this.#count++;
    const key = Math.round(Math.log1p(latency) * BUCKETS_PER_E_FOLD);
    const bucket = this.#buckets.get(key) ?? { count: 0, slowest: 0 };
    bucket.count++;
    bucket.slowest = Math.max(bucket.slowest, latency);
    this.#buckets.set(key, bucket);
  }

  #rotate(): void {
    const passed = Math.floor((steadyNow() - this.#periodEnd) / this.period) + 1;
    if (passed < 1) return;
    this.#previous = passed === 1 && this.#count >= this.minSamples ? this.#measure() : undefined;
    this.#periodEnd += passed * this.period;
    this.#buckets.clear();
    this.#count = 0;
  }

  #measure(): number | undefined {
    let seen = 0;
    return [...this.#buckets.values()]
      .sort((a, b) => a.slowest - b.slowest)
      .find((bucket) => (seen += bucket.count) / this.#count >= this.quantile)?.slowest;
  }
}
