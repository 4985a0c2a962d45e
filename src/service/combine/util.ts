/* Small adapters, which tower keeps in its `util` module. */
import { failure } from '../../core/errors.js';
import type { Reply } from '../../core/reply.js';
import { queued } from '../admission-queue.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { refuse, type Dispatch } from '../call.js';
import {
  allReady,
  ALWAYS_READY,
  CHECK,
  checkWait,
  Condition,
  type Readiness,
} from '../readiness.js';
import type { Service } from '../service.js';

/** A service that is still being built. Calls wait for it, and fail if the promise rejects. */
export function pendingService<Request, Response>(
  promise: PromiseLike<Service<Request, Response>>,
): Service<Request, Response> {
  let service: Service<Request, Response>;
  let dispatch: Dispatch<Request, Response> | undefined;
  const built = new Condition(() => dispatch !== undefined);
  Promise.resolve(promise)
    .then((result) => {
      service = result;
      dispatch = dispatchOf(result);
      built.notify();
    })
    .catch((error: unknown) => built.fail(error));

  // allReady asks its parts in order, so this one is only asked once the service exists.
  const inner: Readiness = {
    get isReady() {
      return service.isReady;
    },
    ready: () => service.ready(),
    [CHECK]: () => (dispatch ? checkWait(service) : undefined),
  };
  return queued(allReady([built, inner]), (request, sink) => dispatch!(request, sink));
}

/** The service if there is one. Otherwise one that is ready and fails each call with `UNAVAILABLE`. */
export function optionalService<Request, Response>(
  service: Service<Request, Response> | null | undefined,
): Service<Request, Response> {
  return (
    service ??
    new BasicService(ALWAYS_READY, (_request, sink) =>
      refuse(
        sink,
        failure('UNAVAILABLE', 'This optional service is absent. Configure it before calling it.'),
      ),
    )
  );
}

/** Waits until the service is ready, then calls it. A timeout inside it does not count that wait. */
export function oneshot<Request, Response>(
  service: Service<Request, Response>,
  request: NoInfer<Request>,
): Reply<Response> {
  return queued(service, dispatchOf(service)).call(request);
}
