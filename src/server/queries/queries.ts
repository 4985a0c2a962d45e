import { now } from '../../core/env.js';
import { failure, type ActorwireError, type Report } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import type { Limits } from '../options.js';
import type { QueryStats } from '../stats.js';
import { RunQueue } from './run-queue.js';
import type { QueryServices } from './running-query.js';

// Every query of a stream finds the same gap in its `on`, so that is reported this seldom.
const BLAME_EVERY = 60_000;

/** What the queries of one node share: their turns, their figures and their reports. */
export class Queries implements QueryServices {
  readonly queue: RunQueue;
  readonly timeout: number;
  readonly #stats = new Map<string, ReturnType<QueryServices['statsOf']>>();
  readonly #reported = new WeakSet<ActorwireError>();
  readonly #blamedAt = new Map<string, number>();

  constructor(
    limits: Limits,
    private readonly report: Report,
  ) {
    this.queue = new RunQueue(limits.maxQueryRuns);
    this.timeout = limits.requestTimeout;
  }

  get stats(): Record<string, QueryStats> {
    return Object.fromEntries([...this.#stats].map(([name, stats]) => [name, { ...stats }]));
  }

  statsOf(stream: string): ReturnType<QueryServices['statsOf']> {
    let stats = this.#stats.get(stream);
    if (!stats) {
      stats = {
        active: 0,
        runs: 0,
        failures: 0,
        time: 0,
        lastCause: 'start',
        lastError: undefined,
      };
      this.#stats.set(stream, stats);
    }
    return stats;
  }

  readonly reportOnce = (error: ActorwireError): void => {
    if (this.#reported.has(error)) return;
    this.#reported.add(error);
    this.report(error);
  };

  unannounced(stream: string): void {
    if (now() - (this.#blamedAt.get(stream) ?? -Infinity) < BLAME_EVERY) return;
    this.#blamedAt.set(stream, now());
    const message = `The query of the stream ${quote(stream)} gave another result, and nothing announced that. Its "on" probably lacks a table. If the result depends on the time, give it "every".`;
    this.report(failure('INVALID', message));
  }
}
