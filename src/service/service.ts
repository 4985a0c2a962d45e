import type { Reply } from '../core/reply.js';

/** Anything that answers requests: a function, an actor's message, or either inside middleware. */
export interface Service<Request, Response> {
  /** Sends the request when the reply is awaited or subscribed. If not ready, it waits its turn. */
  readonly call: (request: Request) => Reply<Response>;
  /** Whether a call made now would start, or be buffered, at once. */
  readonly isReady: boolean;
  /** Answers when the service is ready, or fails if it never will be. It reserves nothing. */
  ready(): Reply<void>;
}
