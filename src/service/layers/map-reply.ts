import type { MonoTypeOperatorFunction, OperatorFunction } from 'rxjs';
import type { Unchanged } from '../builder-types.js';
import type { ResponseLayer, TransparentLayer } from '../layer.js';
import { wrapService } from '../service-fn.js';
import type { Service } from '../service.js';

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
