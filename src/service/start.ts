import { pipeAnswer } from '../core/answer.js';
import { Reply } from '../core/reply.js';
import type { Cancel, Sink } from '../core/sink.js';
import type { Readiness } from './readiness.js';
import type { Service } from './service.js';

/** Sends one request. It may answer before it returns, and reports errors to the sink alone. */
export type Start<Request, Response> = (
  request: Request,
  sink: Sink<Response>,
) => Cancel | undefined;

/** A service made of its two halves: when it is ready, and how it starts a call. */
export class BasicService<Request, Response> implements Service<Request, Response> {
  readonly call: (request: Request) => Reply<Response>;
  readonly #readiness: Readiness;
  readonly #start: Start<Request, Response>;

  constructor(readiness: Readiness, start: Start<Request, Response>) {
    this.#readiness = readiness;
    this.#start = start;
    this.call = (request) => Reply.from((sink) => start(request, sink));
  }

  get isReady(): boolean {
    return this.#readiness.isReady;
  }

  ready(): Reply<void> {
    return this.#readiness.ready();
  }

  static startOf<Request, Response>(
    service: Service<Request, Response>,
  ): Start<Request, Response> | undefined {
    return service instanceof BasicService ? service.#start : undefined;
  }
}

/** How to call a service. Between the library's own layers, a call needs no `Reply`. */
export function startOf<Request, Response>(
  service: Service<Request, Response>,
): Start<Request, Response> {
  return (
    BasicService.startOf(service) ??
    ((request, sink) => {
      let reply;
      try {
        reply = service.call(request);
      } catch (error) {
        return refuse(sink, error);
      }
      return pipeAnswer(reply, sink);
    })
  );
}

/** Fails a call that has started nothing. */
export function refuse(sink: Sink<never>, error: unknown): undefined {
  sink.error(error);
  return undefined;
}
