import {
  bufferLayer,
  circuitBreakerLayer,
  concurrencyLimitLayer,
  loadShedLayer,
  rateLimitLayer,
  retryLayer,
  timeoutLayer,
  type CallResult,
  type TransparentLayer,
} from 'actorwire';

/** One call of the lab. */
export interface Job {
  /** Each error after which `retry` asked its budget for another attempt. */
  readonly retriedErrors: unknown[];
}

export interface Choice {
  readonly name: string;
  readonly layer: TransparentLayer<Job>;
  readonly effect: string;
  isOn: boolean;
}

const on = (name: string, layer: TransparentLayer<Job>, effect: string): Choice => ({
  name,
  layer,
  effect,
  isOn: true,
});
const off: typeof on = (...choice) => ({ ...on(...choice), isOn: false });

/** Retries every error, and notes it so that the lab can tell what the retry budget denied. */
function policy({ ok, error }: CallResult<unknown>, job: Job): boolean {
  if (!ok) job.retriedErrors.push(error);
  return !ok;
}

/** The layers on offer, outermost first. The page reorders and switches them in place. */
// #region lab
export const choices = [
  on('loadShed', loadShedLayer(), 'Refuses what would wait'),
  on('buffer', bufferLayer(20), 'Lets 20 calls wait'),
  off('rateLimit', rateLimitLayer(25, 250), 'Starts 25 calls per 250 ms'),
  on('concurrencyLimit', concurrencyLimitLayer(10), 'Runs 10 calls at once'),
  on('retry', retryLayer({ attempts: 3, policy }), 'Tries 3 times, on a budget'),
  off('circuitBreaker', circuitBreakerLayer({ resetTimeout: 2000 }), 'Rests after 5 failures'),
  on('timeout', timeoutLayer(400), 'Gives up after 400 ms'),
];
// #endregion
