import { checkCount, checkPeriod } from '../../core/options.js';
import { Reply } from '../../core/reply.js';
import { gated } from '../gate.js';
import type { TransparentLayer } from '../layer.js';
import { Pause } from '../pause.js';
import { allReady, answerReady, type Readiness } from '../readiness.js';
import { startOf } from '../start.js';

/** Starts at most `count` calls in a window of `period` milliseconds, which the first call opens. */
export function rateLimitLayer(count: number, period: number): TransparentLayer {
  checkCount('The count of a rate limit', count);
  checkPeriod('The period of a rate limit', period);
  return (inner) => {
    const window = new FixedWindow(count, period);
    const start = startOf(inner);
    // Counting calls that the inner service cannot start yet would let them burst later.
    return gated(allReady([inner, window]), (request, sink) => {
      window.take();
      return start(request, sink);
    });
  };
}

class FixedWindow implements Readiness {
  readonly #end = new Pause();
  #left = 0;

  constructor(
    private readonly count: number,
    private readonly period: number,
  ) {}

  get isReady(): boolean {
    return this.#left > 0 || this.#end.isReady;
  }

  ready(): Reply<void> {
    return this.#left > 0 ? Reply.from(answerReady) : this.#end.ready();
  }

  take(): void {
    if (this.#end.isReady) {
      this.#end.begin(this.period);
      this.#left = this.count;
    }
    this.#left--;
  }
}
