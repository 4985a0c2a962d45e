export { ServiceBuilder } from './builder.js';
export type { Unchanged } from './builder-types.js';
export type { CallResult, Layer, RequestLayer, ResponseLayer, TransparentLayer } from './layer.js';
export { andThenLayer, mapResultAsyncLayer } from './layers/and-then.js';
export { circuitBreakerLayer, type CircuitBreakerOptions } from './layers/circuit-breaker.js';
export type { CircuitState } from './layers/circuit.js';
export { ConcurrencyLimit, concurrencyLimitLayer } from './layers/concurrency-limit.js';
export {
  filterAsyncLayer,
  filterLayer,
  validateRequestLayer,
  validateResponseLayer,
} from './layers/filter.js';
export { hedgeLayer, type HedgeOptions } from './layers/hedge.js';
export { mapRequestAsyncLayer, mapRequestLayer } from './layers/map-request.js';
export {
  mapErrorLayer,
  mapReplyLayer,
  mapResponseLayer,
  mapResultLayer,
} from './layers/map-response.js';
export { observeLayer, type CallReport } from './layers/observe.js';
export { bufferLayer, loadShedLayer } from './layers/overload.js';
export { perKeyLayer, type PerKeyOptions } from './layers/per-key.js';
export { rateLimitLayer } from './layers/rate-limit.js';
export { RetryBudget, type RetryBudgetOptions } from './layers/retry-budget.js';
export { retryLayer, type RetryOptions } from './layers/retry.js';
export { timeoutLayer } from './layers/timeout.js';
export { serviceFn, wrapService } from './service-fn.js';
export type { Service } from './service.js';

export { balance, type BalanceOptions, type EndpointChange } from './combine/balance.js';
export { callAll, type CallAllOptions } from './combine/call-all.js';
export type { ClosableService } from './combine/closable.js';
export { reconnect } from './combine/reconnect.js';
export { steer } from './combine/steer.js';
export { oneshot, optionalService, pendingService } from './combine/util.js';
