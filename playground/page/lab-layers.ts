import {
  bufferLayer,
  circuitBreakerLayer,
  concurrencyLimitLayer,
  loadShedLayer,
  rateLimitLayer,
  retryLayer,
  timeoutLayer,
  type TransparentLayer,
} from 'actorwire';

export interface Choice {
  readonly name: string;
  readonly layer: TransparentLayer;
  readonly effect: string;
  isOn: boolean;
}

const on = (name: string, layer: TransparentLayer, effect: string): Choice => ({
  name,
  layer,
  effect,
  isOn: true,
});
const off: typeof on = (...choice) => ({ ...on(...choice), isOn: false });

/** The layers on offer, outermost first. The page reorders and switches them in place. */
// #region lab
export const choices = [
  on('loadShed', loadShedLayer(), 'Refuses what would wait'),
  on('buffer', bufferLayer(20), 'Lets 20 calls wait'),
  off('rateLimit', rateLimitLayer(25, 250), 'Starts 25 calls per 250 ms'),
  on('concurrencyLimit', concurrencyLimitLayer(10), 'Runs 10 calls at once'),
  on('retry', retryLayer({ attempts: 3 }), 'Tries up to 3 times'),
  off('circuitBreaker', circuitBreakerLayer({ resetTimeout: 2000 }), 'Rests after 5 failures'),
  on('timeout', timeoutLayer(400), 'Gives up after 400 ms'),
];
// #endregion
