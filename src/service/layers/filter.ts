import { ActorwireError } from '../../core/errors.js';
import type { CallContext } from '../../core/to-reply.js';
import type { TransparentLayer } from '../layer.js';
import type { Service } from '../service.js';
import { mapRequestAsyncLayer, mapRequestLayer } from './map-request.js';
import { decided } from './verdict.js';

/** Fails a call with `INVALID` unless `accepts` returns true. Throw to give another error. */
export function filterLayer<AnyRequest>(
  accepts: (request: AnyRequest) => boolean,
): TransparentLayer<AnyRequest> {
  return <Request extends AnyRequest, Response>(inner: Service<Request, Response>) =>
    mapRequestLayer((request: Request) => pass(request, decided('A filter', accepts(request))))(
      inner,
    );
}

/** As {@link filterLayer}, for a function that returns a promise. */
export function filterAsyncLayer<AnyRequest>(
  accepts: (request: AnyRequest, context: CallContext) => boolean | PromiseLike<boolean>,
): TransparentLayer<AnyRequest> {
  return <Request extends AnyRequest, Response>(inner: Service<Request, Response>) =>
    mapRequestAsyncLayer<Request, Request>(async (request, context) =>
      pass(request, await accepts(request, context)),
    )(inner);
}

function pass<Request>(request: Request, accepted: boolean): Request {
  if (accepted) return request;
  throw new ActorwireError(
    'INVALID',
    'A filter refused the request. Change it before sending it again.',
  );
}
