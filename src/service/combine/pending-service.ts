import { gated } from '../gate.js';
import { allReady, Condition, type Readiness } from '../readiness.js';
import type { Service } from '../service.js';
import { startOf, type Start } from '../start.js';

/** A service that is still being built. Calls wait for it, and fail if the promise rejects. */
export function pendingService<Request, Response>(
  promise: PromiseLike<Service<Request, Response>>,
): Service<Request, Response> {
  let service: Service<Request, Response>;
  let start: Start<Request, Response> | undefined;
  const built = new Condition(() => start !== undefined);
  Promise.resolve(promise)
    .then((result) => {
      service = result;
      start = startOf(result);
      built.notify();
    })
    .catch((error: unknown) => built.fail(error));

  // allReady asks its parts in order, so this one is only asked once the service exists.
  const inner: Readiness = {
    get isReady() {
      return service.isReady;
    },
    ready: () => service.ready(),
  };
  return gated(allReady([built, inner]), (request, sink) => start!(request, sink));
}
