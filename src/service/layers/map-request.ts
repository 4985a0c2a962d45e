import { runHandler, type CallContext } from '../../core/to-reply.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { ForwardingCall, refuse } from '../call.js';
import { logRejection } from '../callbacks.js';
import { keepEssential } from '../essential.js';
import type { RequestLayer } from '../layer.js';
import type { Service } from '../service.js';

/** Changes each request. What `map` throws fails that call. */
export function mapRequestLayer<From, To>(map: (request: From) => To): RequestLayer<From, To> {
  return (inner) => {
    const dispatch = dispatchOf(inner);
    return new BasicService(inner, (request, sink) => {
      let mapped;
      try {
        mapped = logRejection(map(request));
      } catch (error) {
        return refuse(sink, error);
      }
      return dispatch(keepEssential(request, mapped), sink);
    });
  };
}

/** As {@link mapRequestLayer}, for a function that returns a promise. */
export function mapRequestAsyncLayer<From, To>(
  map: (request: From, context: CallContext) => To | PromiseLike<To>,
): RequestLayer<From, To> {
  return <Response>(inner: Service<To, Response>) => {
    // The request is boxed, so that one which is itself a stream is passed on whole.
    const prepare = async (request: From, context: CallContext): Promise<[To]> => [
      await map(request, context),
    ];
    const dispatch = dispatchOf(inner);
    return new BasicService<From, Response>(inner, (request, sink) => {
      const call = new ForwardingCall(sink);
      const stopPreparing = runHandler(prepare, request, {
        next: ([mapped]) => void call.start(dispatch, keepEssential(request, mapped)),
        error: (error) => call.abort(error),
        complete: () => {},
      });
      return () => {
        call.cancel();
        stopPreparing?.();
      };
    });
  };
}
