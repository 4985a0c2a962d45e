import { Actor } from 'actorwire';

const MAX_STEPS = 200;
const WALKS = 20_000;
const STEPS_AHEAD = 25;

/** Guesses where a reading goes next, by brute force. That is work to keep off the page's thread. */
export class Forecaster extends Actor<Forecaster> {
  readonly #steps: number[] = [];
  #latest: number | undefined;

  observe(value: number): void {
    this.#steps.push(value - (this.#latest ?? value));
    if (this.#steps.length > MAX_STEPS) this.#steps.shift();
    this.#latest = value;
  }

  /** The range in which nine of ten random walks over the recent steps end. */
  forecast(): { low: number; high: number } {
    const ends = new Float64Array(WALKS).map(() => this.#walk()).sort();
    return { low: ends[WALKS * 0.05] ?? 0, high: ends[WALKS * 0.95] ?? 0 };
  }

  #walk(): number {
    let value = this.#latest ?? 0;
    for (let step = 0; step < STEPS_AHEAD; step++) {
      const size = this.#steps[Math.floor(Math.random() * this.#steps.length)] ?? 0;
      value += Math.random() < 0.5 ? size : -size;
    }
    return value;
  }
}
