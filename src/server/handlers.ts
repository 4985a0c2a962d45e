import { pipeAnswer } from '../core/answer.js';
import type { Contract } from '../channel/contract.js';
import { ActorwireError, failure } from '../core/errors.js';
import { LazySignal } from '../core/lazy-signal.js';
import { Reply } from '../core/reply.js';
import type { Cancel, Sink } from '../core/sink.js';
import { quote } from '../core/text.js';
import { toReply } from '../core/to-reply.js';
import type { Service } from '../service/service.js';
import type { CallHandler } from './handler-call.js';
import type { IncomingRequest, StatusWsOptions } from './options.js';
import type { Peer } from './peer.js';

/** Takes a request through the middleware to its handler, and sends the answer into `sink`. */
export type Dispatch = (request: IncomingRequest, sink: Sink<unknown>) => Cancel | undefined;

type Handler = (input: unknown, context: Context) => unknown;

class Context extends LazySignal {
  constructor(
    readonly peer: Peer,
    readonly requestId: string,
  ) {
    super();
  }

  error(code: string, data: unknown, message = code): ActorwireError {
    return new ActorwireError(code, message, { data });
  }
}

export function dispatcher(
  contract: Contract,
  { requests = {}, middleware }: StatusWsOptions,
  callHandler: CallHandler,
): Dispatch {
  const handlers = new Map<string, Handler>();
  for (const name of contract.requests.keys()) handlers.set(name, handlerOf(requests, name));
  const toHandler: Dispatch = ({ name, input, peer, requestId }, sink) =>
    callHandler(handlers.get(name) ?? unhandled(name), input, new Context(peer, requestId), sink);
  if (!middleware) return toHandler;

  const inner: Service<IncomingRequest, unknown> = {
    call: (request) => Reply.from((sink) => toHandler(request, sink)),
    isReady: true,
    ready: () => toReply(() => {}),
  };
  const service =
    typeof middleware === 'function' ? middleware(inner) : middleware.service?.(inner);
  if (typeof service?.call !== 'function' || typeof service === 'function') {
    throw failure('INVALID', 'The option "middleware" must be a layer or a ServiceBuilder.');
  }
  return (request, sink) => pipeAnswer(service.call(request), sink);
}

function handlerOf(given: object, name: string): Handler {
  const handler = (Reflect.get(given, name) ?? unhandled(name)) as
    Handler | Service<unknown, unknown>;
  if (typeof handler === 'function') return handler.bind(given);
  if (typeof handler.call === 'function') return (input) => handler.call(input);
  throw failure(
    'INVALID',
    `The option "requests" needs a function or a Service for ${quote(name)}.`,
  );
}

function unhandled(name: string): Handler {
  return () => {
    throw new ActorwireError('UNAVAILABLE', `The server has no handler for ${quote(name)}.`);
  };
}
