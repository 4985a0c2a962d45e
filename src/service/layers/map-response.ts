import type { MonoTypeOperatorFunction, OperatorFunction } from 'rxjs';
import { discard } from '../../core/host-streams.js';
import type { Sink } from '../../core/sink.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import type { Unchanged } from '../builder-types.js';
import { ForwardingCall } from '../call.js';
import { logRejection } from '../callbacks.js';
import type { CallResult, ResponseLayer, TransparentLayer } from '../layer.js';
import { wrapService } from '../service-fn.js';
import type { Service } from '../service.js';

/** Changes each value of a reply. What `map` throws fails that call. */
export function mapResponseLayer<From, To>(map: (response: From) => To): ResponseLayer<From, To> {
  return mapResultLayer((result: CallResult<From>) => map(unwrap(result)));
}

/** Replaces an error with what `map` returns or throws. A promise is awaited. */
export function mapErrorLayer(map: (error: unknown) => unknown): TransparentLayer {
  return (inner) => {
    const dispatch = dispatchOf(inner);
    return new BasicService(inner, (request, sink) =>
      new ErrorMappedCall(map, sink).start(dispatch, request),
    );
  };
}

/** Turns each value, and an error, into a value by returning or into an error by throwing. */
export function mapResultLayer<From, To>(
  map: (result: CallResult<From>) => To,
): ResponseLayer<From, To> {
  return (inner) => {
    const dispatch = dispatchOf(inner);
    return new BasicService(inner, (request, sink) =>
      new MappedCall(map, sink).start(dispatch, request),
    );
  };
}

export function unwrap<Response>(result: CallResult<Response>): Response {
  if (result.ok) return result.value;
  throw result.error;
}

class ErrorMappedCall<Response> extends ForwardingCall<Response> {
  constructor(
    private readonly map: (error: unknown) => unknown,
    sink: Sink<Response>,
  ) {
    super(sink);
  }

  override error(error: unknown): void {
    if (this.ended) return;
    const fail = (replacement: unknown): void => this.abort(replacement);
    let mapped;
    try {
      mapped = this.map(error);
    } catch (thrown) {
      mapped = thrown;
    }
    if (mapped instanceof Promise) mapped.then(fail, fail);
    else fail(mapped);
  }
}

class MappedCall<From, To> extends ForwardingCall<From, To> {
  constructor(
    private readonly map: (result: CallResult<From>) => To,
    sink: Sink<To>,
  ) {
    super(sink);
  }

  override next(value: From): Promise<void> | void {
    return this.#pass({ ok: true, value });
  }

  override error(error: unknown): void {
    void this.#pass({ ok: false, error });
    this.complete();
  }

  #pass(result: CallResult<From>): Promise<void> | void {
    if (this.ended) return discard(result.value);
    let mapped;
    try {
      mapped = logRejection(this.map(result));
    } catch (error) {
      return this.abort(error);
    }
    return this.ended ? discard(mapped) : this.sink.next(mapped);
  }
}

/** Applies an RxJS operator to each reply. This is tower's `map_future`. */
export function mapReplyLayer(operator: MonoTypeOperatorFunction<Unchanged>): TransparentLayer;
/** Applies an RxJS operator that changes the type of the response. */
export function mapReplyLayer<From, To>(
  operator: OperatorFunction<From, To>,
): ResponseLayer<From, To>;
export function mapReplyLayer<From, To>(
  operator: OperatorFunction<From, To>,
): ResponseLayer<From, To> {
  return <Request>(inner: Service<Request, From>) =>
    wrapService(inner, (request: Request) => operator(inner.call(request)));
}
