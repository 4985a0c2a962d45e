import { createBackoff, type Backoff } from '../../core/backoff.js';
import { checkOption, checkPeriod } from '../../core/options.js';
import type { SupervisionDirective, SupervisionOptions } from '../options.js';

const DIRECTIVES: readonly unknown[] = ['resume', 'restart', 'stop', 'escalate'];

/** Applies an actor's `supervision` option: what follows an error, and when a restart may come. */
export class Supervisor {
  readonly #strategy: SupervisionOptions['strategy'];
  readonly #maxRestarts: number;
  readonly #period: number;
  readonly #backoff: Backoff;
  #recentRestarts: number[] = [];
  restarts = 0;

  constructor(options: SupervisionDirective | SupervisionOptions) {
    const given = typeof options === 'string' ? { strategy: options } : options;
    const { strategy, maxRestarts = 10, period = 60_000, backoff }: SupervisionOptions = given;
    if (typeof strategy !== 'function') checkDirective(strategy);
    checkOption('maxRestarts', maxRestarts, maxRestarts >= 0, '0 or more');
    this.#strategy = strategy;
    this.#maxRestarts = maxRestarts;
    this.#period = checkPeriod('period', period);
    this.#backoff = createBackoff(backoff, { initial: 20, max: 5000 });
  }

  decide(error: unknown): SupervisionDirective {
    const strategy = this.#strategy;
    return typeof strategy === 'function' ? checkDirective(strategy(error)) : strategy;
  }

  /** Counts a restart and gives the wait before it, or `undefined` past the limit. */
  nextRestartDelay(now: number): number | undefined {
    const recent = this.#recentRestarts.filter((time) => now - time < this.#period);
    if (recent.length >= this.#maxRestarts) return undefined;
    this.#recentRestarts = [...recent, now];
    this.restarts++;
    return this.#backoff(recent.length);
  }
}

function checkDirective(directive: SupervisionDirective): SupervisionDirective {
  checkOption('strategy', directive, DIRECTIVES.includes(directive), DIRECTIVES.join(', '));
  return directive;
}
