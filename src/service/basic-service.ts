import { pipeAnswer } from '../core/answer.js';
import { Reply } from '../core/reply.js';
import { ContextSink, refuse, type Dispatch } from './call.js';
import { CHECK, checkWait, type Failure, type Readiness } from './readiness.js';
import type { Service } from './service.js';

/** A service made of its two halves: when it is ready, and how it sends a request. */
export class BasicService<Request, Response> implements Service<Request, Response> {
  readonly call: (request: Request) => Reply<Response>;
  readonly #readiness: Readiness;
  readonly #dispatch: Dispatch<Request, Response>;

  constructor(readiness: Readiness, dispatch: Dispatch<Request, Response>) {
    this.#readiness = readiness;
    this.#dispatch = dispatch;
    this.call = (request) => Reply.from((sink) => dispatch(request, sink));
  }

  get isReady(): boolean {
    return this.#readiness.isReady;
  }

  ready(): Reply<void> {
    return this.#readiness.ready();
  }

  [CHECK](): Failure | undefined {
    return checkWait(this.#readiness);
  }

  static dispatchOf<Request, Response>(
    service: Service<Request, Response>,
  ): Dispatch<Request, Response> | undefined {
    return service instanceof BasicService ? service.#dispatch : undefined;
  }
}

/** How to call a service. Between the library's own layers, a call needs no `Reply`. */
export function dispatchOf<Request, Response>(
  service: Service<Request, Response>,
): Dispatch<Request, Response> {
  return (
    BasicService.dispatchOf(service) ??
    ((request, sink) => {
      let reply;
      try {
        reply = service.call(request);
      } catch (error) {
        return refuse(sink, error);
      }
      return pipeAnswer(reply, new ContextSink(sink));
    })
  );
}
