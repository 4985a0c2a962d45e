import { kindOf, pipeAnswer } from '../../core/answer.js';
import type { Deadline, Deadlines } from '../../core/deadlines.js';
import { ActorwireError } from '../../core/errors.js';
import { LazySignal } from '../../core/lazy-signal.js';
import type { Cancel, Sink } from '../../core/sink.js';
import type { Peer } from '../peer.js';
import type { Handler } from './handlers.js';
import type { Requests } from './requests.js';

class Context extends LazySignal {
  constructor(readonly peer: Peer) {
    super();
  }
}

/** One run of a request's handler. */
export class RequestCall implements Sink<unknown> {
  readonly #context: Context;
  #stopAnswer: Cancel | undefined;
  #deadline: Deadline<RequestCall> | undefined;
  #pause: Promise<void> | undefined;
  closed = false;

  constructor(
    readonly id: number,
    private readonly handler: Handler,
    private readonly requests: Requests,
    private readonly deadlines: Deadlines<RequestCall>,
    peer: Peer,
  ) {
    this.#context = new Context(peer);
  }

  start(input: unknown): void {
    try {
      let answer = this.handler.run(input, this.#context);
      if (kindOf(answer) === 'promise' && !this.closed)
        answer = this.#withDeadline(answer as PromiseLike<unknown>);
      this.#stopAnswer = pipeAnswer(answer, this);
      if (this.closed) this.#stopAnswer?.();
    } catch (error) {
      this.error(error);
    }
  }

  next(value: unknown): Promise<void> | undefined {
    if (this.closed) return undefined;
    try {
      const { json } = this.handler.output.encode(value);
      return (this.#pause = this.requests.sendValue(this.id, json, this.#pause));
    } catch (error) {
      this.abort(error);
      return undefined;
    }
  }

  error(error: unknown): void {
    if (this.#close()) this.requests.sendError(this.id, this.handler.name, error);
  }

  complete(): void {
    if (this.#close()) this.requests.sendEnd(this.id);
  }

  /** Stops the handler, and answers with `error`. */
  abort(error: unknown): void {
    this.error(error);
    this.cancel();
  }

  cancel(): void {
    this.#close();
    this.#stopAnswer?.();
    this.#context.abort();
  }

  timeOut(): void {
    this.abort(
      new ActorwireError('TIMEOUT', "The handler took longer than the server's requestTimeout."),
    );
  }

  #withDeadline(promise: PromiseLike<unknown>): Promise<unknown> {
    const deadline = (this.#deadline = this.deadlines.add(this));
    const answer = Promise.resolve(promise);
    // The promise may give a stream, which has no deadline. Its rejection is handled by `pipeAnswer`.
    answer.then(
      () => this.deadlines.remove(deadline),
      () => {},
    );
    return answer;
  }

  #close(): boolean {
    if (this.closed) return false;
    this.closed = true;
    if (this.#deadline) this.deadlines.remove(this.#deadline);
    this.requests.forget(this.id);
    return true;
  }
}
