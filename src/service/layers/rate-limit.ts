import { steadyNow } from '../../core/clock.js';
import { checkCount, checkPeriod } from '../../core/options.js';
import { Reply } from '../../core/reply.js';
import { queued } from '../admission-queue.js';
import { dispatchOf } from '../basic-service.js';
import { Cooldown } from '../cooldown.js';
import type { TransparentLayer } from '../layer.js';
import {
  allReady,
  answerReady,
  CHECK,
  checkWait,
  type Failure,
  type Readiness,
} from '../readiness.js';
import { keepKeyFor } from './per-key.js';

/** Starts at most `count` calls in a window of `period` milliseconds, which the first call opens. */
export function rateLimitLayer(count: number, period: number): TransparentLayer {
  checkCount('The count of a rate limit', count);
  checkPeriod('The period of a rate limit', period);
  return (inner) => {
    const window = new FixedWindow(count, period);
    keepKeyFor(() => window.timeLeft);
    const dispatch = dispatchOf(inner);
    // Counting calls that the inner service cannot start yet would let them burst later.
    return queued(allReady([inner, window]), (request, sink) => {
      window.take();
      return dispatch(request, sink);
    });
  };
}

class FixedWindow implements Readiness {
  readonly #end = new Cooldown();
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

  [CHECK](): Failure | undefined {
    return checkWait(this.#end);
  }

  /** How much longer the window lasts, in milliseconds. */
  get timeLeft(): number {
    return this.#end.until - steadyNow();
  }

  take(): void {
    if (this.#end.isReady) {
      this.#end.begin(this.period);
      this.#left = this.count;
    }
    this.#left--;
  }
}
