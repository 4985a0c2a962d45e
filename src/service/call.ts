/*
 * How a call travels through layers. A `Reply` for each layer would cost more than most layers' own
 * work, so inside the library a layer calls the next through its `Dispatch` function, and the answer
 * comes back through a `Sink`. A layer that needs to see the answer extends `ForwardingCall`.
 *
 * The pitfall is that a dispatch may answer, or be cancelled, before it has returned.
 */
import type { Answered } from '../core/answer.js';
import { captureContext, type AsyncContext } from '../core/async-context.js';
import { discard } from '../core/host-streams.js';
import type { ListNode } from '../core/linked-list.js';
import type { Cancel, Sink } from '../core/sink.js';
import { runHandler, type CallContext } from '../core/to-reply.js';

/** Sends one request. It may answer before it returns, and reports errors to the sink alone. */
export type Dispatch<Request, Response> = (
  request: Request,
  sink: Sink<Response>,
) => Cancel | undefined;

/** Sends each request to a user's function. */
export function dispatchTo<Request, Result>(
  handler: (request: Request, context: CallContext) => Result,
): Dispatch<Request, Answered<Result>> {
  return (request, sink) => runHandler(handler, request, new ContextSink(sink));
}

/** Fails a call that has started nothing. */
export function refuse(sink: Sink<never>, error: unknown): undefined {
  sink.error(error);
  return undefined;
}

/**
 * One call's passage through one layer. It forwards the inner answer, and ends exactly once,
 * whether by completion, error or cancellation, even while the inner call is still starting.
 */
export class ForwardingCall<Inner, Outer = Inner> implements Sink<Inner> {
  ended = false;
  #cancelInner: Cancel | undefined = undefined;

  constructor(protected readonly sink: Sink<Outer>) {}

  get closed(): boolean {
    return this.ended || this.sink.closed === true;
  }

  /** Whether a layer gave this call up as too slow. Unlike a caller's cancelling, that is news of the service. */
  get wasTooSlow(): boolean {
    return this.sink instanceof ForwardingCall && this.sink.wasTooSlow;
  }

  /** Starts the inner call, and returns what cancels this one. */
  start<Request>(dispatch: Dispatch<Request, Inner>, request: Request): Cancel {
    const cancel = dispatch(request, this);
    if (this.ended) cancel?.();
    else this.#cancelInner = cancel;
    return () => this.cancel();
  }

  streaming(): void {
    if (!this.ended) this.sink.streaming?.();
  }

  /** A layer whose `Outer` differs from `Inner` overrides this. */
  next(value: Inner): Promise<void> | void {
    return this.ended ? discard(value) : this.sink.next(value as unknown as Outer);
  }

  complete(): void {
    if (this.ended) return;
    this.ended = true;
    this.release();
    this.sink.complete();
    this.afterEnd();
  }

  error(error: unknown): void {
    this.abort(error);
  }

  /** Cancels the inner call and fails this one. */
  abort(error: unknown): void {
    if (!this.#stop()) return;
    this.sink.error(error);
    this.afterEnd();
  }

  cancel(): void {
    if (this.#stop()) this.afterEnd();
  }

  /** Frees what the call holds. It runs after the inner call stops, and before the caller is told. */
  protected release(): void {}

  /** Runs after the caller was told. Starting waiting calls only here keeps answers in order. */
  protected afterEnd(): void {}

  #stop(): boolean {
    if (this.ended) return false;
    this.ended = true;
    this.#cancelInner?.();
    this.release();
    return true;
  }
}

/** A call that can wait in a `LinkedList`. */
export class ListedCall<Response> extends ForwardingCall<Response> implements ListNode {
  prevNode: this | undefined = undefined;
  nextNode: this | undefined = undefined;
}

/**
 * Gives an answer to the layers in its caller's async context. A promise does so by itself, but an
 * Observable emits in the context of whoever feeds it, and a retry would then start in that one.
 */
export class ContextSink<T> implements Sink<T> {
  /** @param context - If it is left out, it is captured when the answer turns out to be a stream. */
  constructor(
    private readonly sink: Sink<T>,
    private context?: AsyncContext,
  ) {}

  get closed(): boolean | undefined {
    return this.sink.closed;
  }

  get isAwaited(): boolean | undefined {
    return this.sink.isAwaited;
  }

  finishing(): void {
    this.sink.finishing?.();
  }

  streaming(): void {
    this.context ??= captureContext();
    this.sink.streaming?.();
  }

  next(value: T): Promise<void> | void {
    const { sink, context } = this;
    return context ? context.runInAsyncScope(sink.next, sink, value) : sink.next(value);
  }

  error(error: unknown): void {
    const { sink, context } = this;
    return context ? context.runInAsyncScope(sink.error, sink, error) : sink.error(error);
  }

  complete(): void {
    const { sink, context } = this;
    return context ? context.runInAsyncScope(sink.complete, sink) : sink.complete();
  }
}
