import { failure } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { refuse } from '../call.js';
import { notPromise } from '../callbacks.js';
import { allReadyInTurn } from '../readiness.js';
import type { Service } from '../service.js';

/**
 * Sends each call to the service whose index or key `pick` returns. It is ready when all are, since
 * the next request may be for any of them.
 */
export function steer<Request, Response>(
  services: readonly Service<Request, Response>[],
  pick: (request: Request) => number,
): Service<Request, Response>;
/** Sends each call to the service whose key `pick` returns. It is ready when all are. */
export function steer<Request, Response, Key extends string>(
  services: Readonly<Record<Key, unknown> & Record<string, Service<Request, Response>>>,
  pick: (request: Request) => NoInfer<Key>,
): Service<Request, Response>;
export function steer<Request, Response>(
  services:
    readonly Service<Request, Response>[] | Readonly<Record<string, Service<Request, Response>>>,
  pick: (request: Request) => number | string,
): Service<Request, Response> {
  const dispatches = new Map(
    Object.entries(services).map(([key, service]) => [key, dispatchOf(service)]),
  );
  return new BasicService(allReadyInTurn(Object.values(services)), (request, sink) => {
    let key;
    try {
      key = String(notPromise('The pick of steer', pick(request)));
    } catch (error) {
      return refuse(sink, error);
    }
    const dispatch = dispatches.get(key);
    if (dispatch) return dispatch(request, sink);
    return refuse(
      sink,
      failure('INVALID', `steer has no service at ${quote(key)}. Pick one that it was given.`),
    );
  });
}
