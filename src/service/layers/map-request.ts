import { runHandler, type CallContext } from '../../core/to-reply.js';
import { logRejection } from '../hook.js';
import type { RequestLayer } from '../layer.js';
import { Relay } from '../relay.js';
import type { Service } from '../service.js';
import { BasicService, refuse, startOf } from '../start.js';

/** Changes each request. What `map` throws fails that call. */
export function mapRequestLayer<From, To>(map: (request: From) => To): RequestLayer<From, To> {
  return (inner) => {
    const start = startOf(inner);
    return new BasicService(inner, (request, sink) => {
      let mapped;
      try {
        mapped = logRejection(map(request));
      } catch (error) {
        return refuse(sink, error);
      }
      return start(mapped, sink);
    });
  };
}

/** As {@link mapRequestLayer}, for a function that returns a promise. */
export function mapRequestAsyncLayer<From, To>(
  map: (request: From, context: CallContext) => To | PromiseLike<To>,
): RequestLayer<From, To> {
  return <Response>(inner: Service<To, Response>) => {
    // Boxed, so that a request which is itself a stream is passed on whole.
    const prepare = async (request: From, context: CallContext): Promise<[To]> => [
      await map(request, context),
    ];
    const start = startOf(inner);
    return new BasicService<From, Response>(inner, (request, sink) => {
      const call = new Relay(sink);
      const stopPreparing = runHandler(prepare, request, {
        next: ([mapped]) => void call.send(start, mapped),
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
