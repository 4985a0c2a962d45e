import type { Contract, RequestCodecs } from '../../channel/contract.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import type { Service } from '../../service/service.js';
import type { RequestContext } from '../options.js';
import type { Peer } from '../peer.js';

type HandlerFunction = (input: unknown, context: RequestContext<Peer>) => unknown;

export interface Handler extends RequestCodecs {
  readonly name: string;
  readonly run: HandlerFunction;
}

/** Pairs each request of a channel with its handler. One that has none is refused when it is asked. */
export function handlersOf(contract: Contract, given: object = {}): Map<string, Handler> {
  const handlers = new Map<string, Handler>();
  for (const [name, codecs] of contract.requests) {
    const handler = (Reflect.get(given, name) ?? unhandled(name)) as
      HandlerFunction | Service<unknown, unknown>;
    if (typeof handler.call !== 'function') {
      throw failure(
        'INVALID',
        `The option "requests" needs a function or a Service for ${quote(name)}.`,
      );
    }
    const run =
      typeof handler === 'function'
        ? handler.bind(given)
        : (input: unknown): unknown => handler.call(input);
    handlers.set(name, { name, run, ...codecs });
  }
  return handlers;
}

function unhandled(name: string): HandlerFunction {
  return () => {
    throw new ActorwireError('UNAVAILABLE', `The server has no handler for ${quote(name)}.`);
  };
}
