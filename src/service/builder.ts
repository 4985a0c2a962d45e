import type { MonoTypeOperatorFunction, OperatorFunction } from 'rxjs';
import type { $ZodType, input, output } from 'zod/v4/core';
import type { Answer, Answered } from '../core/answer.js';
import type { CallContext } from '../core/to-reply.js';
import type {
  Accepting,
  Fixed,
  Narrowed,
  Omissible,
  TransparentBuilder,
  Unchanged,
} from './builder-types.js';
import type { CallResult, Layer, RequestLayer, ResponseLayer, TransparentLayer } from './layer.js';
import { andThenLayer, mapResultAsyncLayer } from './layers/and-then.js';
import { circuitBreakerLayer, type CircuitBreakerOptions } from './layers/circuit-breaker.js';
import { concurrencyLimitLayer, type ConcurrencyLimit } from './layers/concurrency-limit.js';
import {
  filterAsyncLayer,
  filterLayer,
  validateRequestLayer,
  validateResponseLayer,
} from './layers/filter.js';
import { hedgeLayer, type HedgeOptions } from './layers/hedge.js';
import { mapRequestAsyncLayer, mapRequestLayer } from './layers/map-request.js';
import {
  mapErrorLayer,
  mapReplyLayer,
  mapResponseLayer,
  mapResultLayer,
} from './layers/map-response.js';
import { observeLayer, type CallReport } from './layers/observe.js';
import { bufferLayer, loadShedLayer } from './layers/overload.js';
import { perKeyLayer, type PerKeyOptions } from './layers/per-key.js';
import { rateLimitLayer } from './layers/rate-limit.js';
import { retryLayer, type RetryOptions } from './layers/retry.js';
import { timeoutLayer } from './layers/timeout.js';
import { serviceFn } from './service-fn.js';
import type { Service } from './service.js';

/** The methods' signatures check that the layers fit, so the list itself need not. */
type AnyLayer = (inner: never) => Service<never, unknown>;

/**
 * Stacks layers around a service; the first is outermost. Each method returns a new builder, and
 * each service built has limits of its own, so one builder can serve many.
 *
 * Callers send `Request` and get `Response`. What comes next is sent `InnerRequest` and must answer
 * with `InnerResponse`. All four are inferred.
 */
export class ServiceBuilder<
  Request = unknown,
  Response = Unchanged,
  InnerRequest = Unchanged,
  InnerResponse = unknown,
> {
  #layers: readonly AnyLayer[] = [];

  /** Wraps a service in the layers. */
  service<Wanted, Value extends InnerResponse>(
    inner: Service<Fixed<InnerRequest, Wanted>, Value>,
  ): Service<Narrowed<Request, InnerRequest, Wanted>, Fixed<Response, Value>> {
    return this.#build(inner);
  }

  /** Wraps a function in the layers. */
  serviceFn<Result extends Answer<InnerResponse>, Wanted = Omissible<Request>>(
    handler: (request: Fixed<InnerRequest, Wanted>, context: CallContext) => Result,
  ): Service<Narrowed<Request, InnerRequest, Wanted>, Fixed<Response, Answered<Result>>> {
    return this.#build(serviceFn(handler));
  }

  /** Adds any function from service to service. */
  layer(layer: TransparentLayer): ServiceBuilder<Request, Response, InnerRequest, InnerResponse>;
  /** Adds a layer that changes the request. */
  layer<From, To>(
    layer: RequestLayer<From, To> & Accepting<InnerRequest, From>,
  ): ServiceBuilder<Narrowed<Request, InnerRequest, From>, Response, To, InnerResponse>;
  /** Adds a layer that changes the response. */
  layer<From, To extends InnerResponse>(
    layer: ResponseLayer<From, To>,
  ): ServiceBuilder<Request, Fixed<Response, To>, InnerRequest, From>;
  /** Adds a layer that changes or fixes both types. */
  layer<Wanted, Value extends InnerResponse, NextRequest, NextResponse>(
    layer: Layer<Wanted, Value, NextRequest, NextResponse> & Accepting<InnerRequest, Wanted>,
  ): ServiceBuilder<
    Narrowed<Request, InnerRequest, Wanted>,
    Fixed<Response, Value>,
    NextRequest,
    NextResponse
  >;
  layer(layer: AnyLayer): unknown {
    return this.#with(layer);
  }

  /** Adds a layer if there is one. It must leave the types as they are. */
  optionLayer(
    layer: TransparentLayer | false | null | undefined,
  ): ServiceBuilder<Request, Response, InnerRequest, InnerResponse>;
  /** Adds a layer for one type of request and response, if there is one. */
  optionLayer<Seen, Value>(
    layer: (Layer<Seen, Value> & Accepting<InnerRequest, Seen>) | false | null | undefined,
  ): ServiceBuilder<
    Narrowed<Request, InnerRequest, Seen>,
    Response,
    InnerRequest,
    InnerResponse & Value
  >;
  optionLayer(layer: AnyLayer | false | null | undefined): unknown {
    return layer ? this.#with(layer) : this;
  }

  /** Compiles only if a `Service<Wanted, Value>` would fit here, and holds what follows to that. */
  checkService<Wanted, Value extends InnerResponse>(
    this: Accepting<InnerRequest, Wanted>,
  ): ServiceBuilder<
    Narrowed<Request, InnerRequest, Wanted>,
    Fixed<Response, Value>,
    Wanted,
    Value
  > {
    return this as never;
  }

  /** Stays ready while fewer than `capacity` calls wait for the service inside. */
  buffer(capacity: number): ServiceBuilder<Request, Response, InnerRequest, InnerResponse> {
    return this.#with(bufferLayer(capacity));
  }

  /** Lets at most `limit` calls run at once. Pass a `ConcurrencyLimit` to share one. */
  concurrencyLimit(
    limit: number | ConcurrencyLimit,
  ): ServiceBuilder<Request, Response, InnerRequest, InnerResponse> {
    return this.#with(concurrencyLimitLayer(limit));
  }

  /** Starts at most `count` calls in each window of `period` milliseconds. */
  rateLimit(
    count: number,
    period: number,
  ): ServiceBuilder<Request, Response, InnerRequest, InnerResponse> {
    return this.#with(rateLimitLayer(count, period));
  }

  /** Fails a call with `OVERLOADED` instead of letting it wait. */
  loadShed(): ServiceBuilder<Request, Response, InnerRequest, InnerResponse> {
    return this.#with(loadShedLayer());
  }

  /** Gives each key its own copy of a layer, or of a builder's layers, such as a rate for each user. */
  perKey<Seen = Request>(
    keyOf: (request: Fixed<InnerRequest, Seen>) => unknown,
    layers:
      | TransparentLayer<NoInfer<Fixed<InnerRequest, Seen>>, InnerResponse>
      | TransparentBuilder<NoInfer<Fixed<InnerRequest, Seen>>>,
    options?: PerKeyOptions,
  ): ServiceBuilder<Narrowed<Request, InnerRequest, Seen>, Response, InnerRequest, InnerResponse> {
    const layer = typeof layers === 'object' ? layers.service.bind(layers) : layers;
    return this.#with(perKeyLayer(keyOf, layer as never, options));
  }

  /** Cancels a call with `TIMEOUT` if its first value takes longer than this, in milliseconds. */
  timeout(timeout: number): ServiceBuilder<Request, Response, InnerRequest, InnerResponse> {
    return this.#with(timeoutLayer(timeout));
  }

  /** Calls again after a failure, with backoff and within a budget. */
  retry<Seen = Request, Value = InnerResponse>(
    options?: RetryOptions<Fixed<InnerRequest, Seen>, Value>,
  ): ServiceBuilder<
    Narrowed<Request, InnerRequest, Seen>,
    Response,
    InnerRequest,
    InnerResponse & Value
  > {
    return this.#with(retryLayer(options));
  }

  /** Sends one duplicate of a slow call, and cancels the loser. */
  hedge<Seen = Request>(
    options?: HedgeOptions<Fixed<InnerRequest, Seen>>,
  ): ServiceBuilder<Narrowed<Request, InnerRequest, Seen>, Response, InnerRequest, InnerResponse> {
    return this.#with(hedgeLayer(options));
  }

  /** Stops calling a service that keeps failing, and tries it again later. */
  circuitBreaker<Value = InnerResponse>(
    options?: CircuitBreakerOptions<Value>,
  ): ServiceBuilder<Request, Response, InnerRequest, InnerResponse & Value> {
    return this.#with(circuitBreakerLayer(options));
  }

  /** Calls `hook` as each call ends, with its duration and outcome. */
  observe<Seen = Request, Value = InnerResponse>(
    hook: (report: CallReport<Fixed<InnerRequest, Seen>, Value>) => unknown,
  ): ServiceBuilder<
    Narrowed<Request, InnerRequest, Seen>,
    Response,
    InnerRequest,
    InnerResponse & Value
  > {
    return this.#with(observeLayer(hook));
  }

  /** Fails a call with `INVALID` unless `accepts` returns true. */
  filter<Seen = Request>(
    accepts: (request: Fixed<InnerRequest, Seen>) => boolean,
  ): ServiceBuilder<Narrowed<Request, InnerRequest, Seen>, Response, InnerRequest, InnerResponse> {
    return this.#with(filterLayer(accepts));
  }

  /** As `filter`, for a function that returns a promise. */
  filterAsync<Seen = Request>(
    accepts: (
      request: Fixed<InnerRequest, Seen>,
      context: CallContext,
    ) => boolean | PromiseLike<boolean>,
  ): ServiceBuilder<Narrowed<Request, InnerRequest, Seen>, Response, InnerRequest, InnerResponse> {
    return this.#with(filterAsyncLayer(accepts));
  }

  /** Parses each request with zod, or fails the call with `INVALID`. */
  validateRequest<Schema extends $ZodType>(
    schema: Schema,
  ): ServiceBuilder<
    Narrowed<Request, InnerRequest, input<Schema>>,
    Response,
    output<Schema>,
    InnerResponse
  > {
    return this.#with(validateRequestLayer(schema));
  }

  /** Parses each value with zod, or fails the call with `INVALID`. */
  validateResponse<Schema extends $ZodType<InnerResponse>>(
    schema: Schema,
  ): ServiceBuilder<Request, Fixed<Response, output<Schema>>, InnerRequest, unknown> {
    return this.#with(validateResponseLayer(schema));
  }

  /** Changes each request. */
  mapRequest<To, From = Request>(
    map: (request: Fixed<InnerRequest, From>) => To,
  ): ServiceBuilder<Narrowed<Request, InnerRequest, From>, Response, To, InnerResponse> {
    return this.#with(mapRequestLayer(map));
  }

  /** As `mapRequest`, for a function that returns a promise. */
  mapRequestAsync<To, From = Request>(
    map: (request: Fixed<InnerRequest, From>, context: CallContext) => To | PromiseLike<To>,
  ): ServiceBuilder<Narrowed<Request, InnerRequest, From>, Response, To, InnerResponse> {
    return this.#with(mapRequestAsyncLayer(map));
  }

  /** Changes each value. */
  mapResponse<From, To extends InnerResponse>(
    map: (response: From) => To,
  ): ServiceBuilder<Request, Fixed<Response, To>, InnerRequest, From> {
    return this.#with(mapResponseLayer(map));
  }

  /** Replaces an error with what `map` returns or throws. A promise is awaited. */
  mapError(
    map: (error: unknown) => unknown,
  ): ServiceBuilder<Request, Response, InnerRequest, InnerResponse> {
    return this.#with(mapErrorLayer(map));
  }

  /** Turns each value, and an error, into a value by returning or into an error by throwing. */
  mapResult<From, To extends InnerResponse>(
    map: (result: CallResult<From>) => To,
  ): ServiceBuilder<Request, Fixed<Response, To>, InnerRequest, From> {
    return this.#with(mapResultLayer(map));
  }

  /** As `mapResult`, for a step that may return a promise or a stream. This is tower's `then`. */
  mapResultAsync<From, Result extends Answer<InnerResponse>>(
    step: (result: CallResult<From>, context: CallContext) => Result,
  ): ServiceBuilder<Request, Fixed<Response, Answered<Result>>, InnerRequest, From> {
    return this.#with(mapResultAsyncLayer(step));
  }

  /** Follows each value with a step that may return a promise or a stream. */
  andThen<From, Result extends Answer<InnerResponse>>(
    step: (response: From, context: CallContext) => Result,
  ): ServiceBuilder<Request, Fixed<Response, Answered<Result>>, InnerRequest, From> {
    return this.#with(andThenLayer(step));
  }

  /** Applies an RxJS operator to each reply. This is tower's `map_future`. */
  mapReply(
    operator: MonoTypeOperatorFunction<Unchanged>,
  ): ServiceBuilder<Request, Response, InnerRequest, InnerResponse>;
  /** Applies an RxJS operator that changes the type of the response. */
  mapReply<From, To extends InnerResponse>(
    operator: OperatorFunction<From, To>,
  ): ServiceBuilder<Request, Fixed<Response, To>, InnerRequest, From>;
  mapReply<From, To>(operator: OperatorFunction<From, To>): unknown {
    return this.#with(mapReplyLayer(operator));
  }

  #with<A, B, C, D>(layer: AnyLayer): ServiceBuilder<A, B, C, D> {
    const builder = new ServiceBuilder<A, B, C, D>();
    builder.#layers = [...this.#layers, layer];
    return builder;
  }

  #build<A, B>(inner: Service<never, unknown>): Service<A, B> {
    return this.#layers.reduceRight((service, layer) => layer(service as never), inner) as Service<
      A,
      B
    >;
  }
}
