import { kindOf, pipeAnswer } from '../core/answer.js';
import { Deadlines, type Deadline } from '../core/deadlines.js';
import { ActorwireError } from '../core/errors.js';
import type { LazySignal } from '../core/lazy-signal.js';
import type { Cancel, Sink } from '../core/sink.js';

/** Runs a handler, sends its answer into `sink`, and gives a way to stop it. */
export type CallHandler = <Context extends LazySignal>(
  handler: (input: unknown, context: Context) => unknown,
  input: unknown,
  context: Context,
  sink: Sink<unknown>,
) => Cancel;

/** Calls the handlers of requests and of sources. A promise gets `timeout`, and a stream has no limit. */
export function handlerCaller(timeout: number): CallHandler {
  const deadlines = new Deadlines<HandlerCall>(timeout, (call) => call.timeOut());
  return (handler, input, context, sink) => {
    const call = new HandlerCall(context, sink, deadlines);
    try {
      call.forward(handler(input, context));
    } catch (error) {
      call.error(error);
    }
    return () => call.cancel();
  };
}

class HandlerCall implements Sink<unknown> {
  #stopAnswer: Cancel | undefined;
  #deadline: Deadline<HandlerCall> | undefined;
  #hasEnded = false;

  constructor(
    private readonly signal: LazySignal,
    private readonly sink: Sink<unknown>,
    private readonly deadlines: Deadlines<HandlerCall>,
  ) {}

  get closed(): boolean {
    return this.#hasEnded || this.sink.closed === true;
  }

  forward(answer: unknown): void {
    if (kindOf(answer) === 'promise') {
      const deadline = (this.#deadline = this.deadlines.add(this));
      answer = Promise.resolve(answer);
      // The promise may give a stream, which has no deadline. `pipeAnswer` handles its rejection.
      (answer as Promise<unknown>).then(
        () => this.deadlines.remove(deadline),
        () => {},
      );
    }
    this.#stopAnswer = pipeAnswer(answer, this);
  }

  streaming(): void {
    this.sink.streaming?.();
  }

  next(value: unknown): Promise<void> | void {
    if (!this.closed) return this.sink.next(value);
  }

  error(error: unknown): void {
    if (this.#end()) this.sink.error(error);
  }

  complete(): void {
    if (this.#end()) this.sink.complete();
  }

  cancel(): void {
    if (!this.#end()) return;
    this.#stopAnswer?.();
    this.signal.abort();
  }

  timeOut(): void {
    this.cancel();
    const message = "The handler took longer than the server's requestTimeout.";
    this.sink.error(new ActorwireError('TIMEOUT', message));
  }

  #end(): boolean {
    if (this.#hasEnded) return false;
    this.#hasEnded = true;
    if (this.#deadline) this.deadlines.remove(this.#deadline);
    return true;
  }
}
