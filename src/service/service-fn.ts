import type { Answered } from '../core/answer.js';
import type { CallContext } from '../core/to-reply.js';
import { BasicService } from './basic-service.js';
import { dispatchTo } from './call.js';
import { ALWAYS_READY } from './readiness.js';
import type { Service } from './service.js';

/** A service that is always ready. The function may return a value, a promise or a stream. */
export function serviceFn<Request = void, Result = unknown>(
  handler: (request: Request, context: CallContext) => Result,
): Service<Request, Answered<Result>> {
  return wrapService(ALWAYS_READY, handler);
}

/** As {@link serviceFn}, but ready only when `inner` is: the body of a layer of your own. */
export function wrapService<Request, Result>(
  inner: Pick<Service<never, unknown>, 'isReady' | 'ready'>,
  handler: (request: Request, context: CallContext) => Result,
): Service<Request, Answered<Result>> {
  return new BasicService(inner, dispatchTo(handler));
}
