/* Layers that fail a call with `INVALID`, by a predicate or by a schema. */
import type { $ZodType, input, output } from 'zod/v4/core';
import { ActorwireError } from '../../core/errors.js';
import { discard } from '../../core/host-streams.js';
import type { CallContext } from '../../core/to-reply.js';
import { validate, validateInput } from '../../core/validate.js';
import { notPromise } from '../callbacks.js';
import type { RequestLayer, ResponseLayer, TransparentLayer } from '../layer.js';
import type { Service } from '../service.js';
import { mapRequestAsyncLayer, mapRequestLayer } from './map-request.js';
import { mapResponseLayer } from './map-response.js';

/** Fails a call with `INVALID` unless `accepts` returns true. Throw to give another error. */
export function filterLayer<AnyRequest>(
  accepts: (request: AnyRequest) => boolean,
): TransparentLayer<AnyRequest> {
  return <Request extends AnyRequest, Response>(inner: Service<Request, Response>) =>
    mapRequestLayer((request: Request) => pass(request, notPromise('A filter', accepts(request))))(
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

/** Parses each request, or fails the call with an `INVALID` whose issues a client may see. */
export function validateRequestLayer<Schema extends $ZodType>(
  schema: Schema,
): RequestLayer<input<Schema>, output<Schema>> {
  return mapRequestLayer((request) => validateInput(schema, request, 'request'));
}

/** Parses each value of a reply, or fails the call with an `INVALID` that no client sees. */
export function validateResponseLayer<Schema extends $ZodType>(
  schema: Schema,
): ResponseLayer<unknown, output<Schema>> {
  return mapResponseLayer((response) => {
    try {
      return validate(schema, response, 'response', false);
    } catch (error) {
      discard(response);
      throw error;
    }
  });
}
