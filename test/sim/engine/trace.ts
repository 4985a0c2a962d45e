import { createHash } from 'node:crypto';
import type { Scheduler } from './scheduler.js';

const SHORT = 40;

/** What happened in one run, a line for each thing. */
export class Trace {
  readonly #times: number[] = [];
  readonly #texts: string[] = [];

  constructor(private readonly scheduler: Scheduler) {}

  add(text: string): void {
    this.#times.push(this.scheduler.now);
    this.#texts.push(text);
  }

  hash(): string {
    return createHash('sha256')
      .update(Float64Array.from([this.scheduler.steps, ...this.#times]))
      .update(this.#texts.join('\n'))
      .digest('hex');
  }

  all(): string[] {
    return this.#texts.map((_, index) => this.#line(index));
  }

  /** The last lines that are about a fault or that `isRelevant` picks. */
  last(isRelevant: (text: string) => boolean): string[] {
    const lastOf = (test: (text: string) => boolean, count: number): number[] =>
      this.#texts.flatMap((text, index) => (test(text) ? [index] : [])).slice(-count);
    const isFault = (text: string): boolean => text.startsWith('!');
    const picked = new Set([...lastOf(isFault, SHORT / 4), ...lastOf(isRelevant, SHORT * 0.75)]);
    return [...picked].sort((a, b) => a - b).map((index) => this.#line(index));
  }

  #line(index: number): string {
    return `${(this.#times[index]! / 1000).toFixed(4).padStart(9)}  ${this.#texts[index]}`;
  }
}
