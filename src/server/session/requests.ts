import { ActorwireError, failure } from '../../core/errors.js';
import { exposed } from '../../core/exposure.js';
import { quote, reasonOf } from '../../core/text.js';
import { Replies } from './replies.js';
import { RequestCall } from './request-call.js';
import type { Session } from './session.js';

const HIDDEN = {
  code: 'REMOTE',
  message: 'The server failed to answer. Its errors$ has the cause.',
};

/** The requests of one session. Each runs once, and goes on while its client is away. */
export class Requests {
  readonly replies = new Replies();
  readonly #session: Session;
  readonly #running = new Map<number, RequestCall>();
  #lastId = 0;

  constructor(session: Session) {
    this.#session = session;
  }

  start(id: number, name: string, data: unknown): void {
    if (id <= this.#lastId) return;
    this.#lastId = id;
    const { node, handlers, requestDeadlines } = this.#session.host;
    const handler = handlers.get(name);
    let input;
    try {
      if (!handler)
        throw new ActorwireError('INVALID', `The channel has no request ${quote(name)}.`);
      if (this.#running.size >= node.limits.maxRequests) {
        throw new ActorwireError(
          'OVERLOADED',
          "Too many requests are in flight for the server's maxRequests.",
        );
      }
      if (this.#isBacklogged) {
        throw new ActorwireError(
          'OVERLOADED',
          "Unread answers are over the server's maxReplyBytes.",
        );
      }
      input = node.decode(handler.input, data);
    } catch (error) {
      return this.refuse(id, error as ActorwireError);
    }
    const call = new RequestCall(id, handler, this, requestDeadlines, this.#session.peer);
    this.#running.set(id, call);
    call.start(input);
  }

  /** Answers a request or a command that reached no handler. */
  refuse(id: number, error: ActorwireError): void {
    const session = this.#session;
    this.replies.error(
      id,
      exposed(error) ?? { code: error.code, message: 'The server refused it.' },
    );
    session.wake();
    session.report(error);
    // Refusals are kept too, so a client that never acknowledges them must be stopped some other way.
    if (this.replies.errorBytes > session.host.node.limits.maxReplyBytes * 2) session.expel();
  }

  cancel(id: number): void {
    this.#running.get(id)?.cancel();
  }

  /** Cancels what a client that has come back no longer waits for. */
  keepOnly(ids: readonly number[]): void {
    const wanted = new Set(ids);
    for (const call of this.#newestFirst()) if (!wanted.has(call.id)) call.cancel();
  }

  abortAll(): void {
    const message = 'The server ended the request before its handler had finished.';
    for (const call of this.#newestFirst())
      call.abort(new ActorwireError('OUTCOME_UNKNOWN', message));
  }

  /** @param pause - What the last value of this call returned. A stream that ignored it may be ended. */
  sendValue(id: number, json: string, pause: Promise<void> | undefined): Promise<void> | undefined {
    if (pause && pause === this.replies.pause && this.#isBacklogged) {
      const error = new ActorwireError(
        'OVERLOADED',
        'A stream that cannot pause ran over maxReplyBytes ahead.',
      );
      this.#session.report(error);
      throw error;
    }
    this.replies.value(id, json);
    this.#session.wake();
    return this.replies.pause;
  }

  sendEnd(id: number): void {
    this.replies.end(id);
    this.#session.wake();
  }

  sendError(id: number, name: string, error: unknown): void {
    const visible = exposed(error);
    this.replies.error(id, visible ?? HIDDEN);
    this.#session.wake();
    if (visible) return;
    this.#session.report(
      failure('FAILED', `The handler of ${quote(name)} failed: ${reasonOf(error)}`, error),
    );
  }

  forget(id: number): void {
    this.#running.delete(id);
  }

  /** Ended oldest first, each would free room behind a limit that starts the next. */
  #newestFirst(): RequestCall[] {
    return [...this.#running.values()].reverse();
  }

  get #isBacklogged(): boolean {
    return this.replies.bytes > this.#session.host.node.limits.maxReplyBytes;
  }
}
