/*
 * Turns "call only when ready" into "a call waits its turn". Calls that find the inner service busy
 * share one queue with the callers of `ready()`, and one watch on its readiness serves them all.
 * Each call carries its caller's async context, since the queue is drained by whoever makes room.
 * A single loop drains it, so calls that answer at once never deepen the stack.
 */
import { captureContext, detachedContext } from '../core/async-context.js';
import { LinkedList } from '../core/linked-list.js';
import { Reply } from '../core/reply.js';
import type { Cancel, Sink } from '../core/sink.js';
import { BasicService } from './basic-service.js';
import { ListedCall, type Dispatch } from './call.js';
import {
  answerReady,
  CHECK,
  checkWait,
  ReadyWatch,
  Waiter,
  type Failure,
  type Readiness,
} from './readiness.js';

/**
 * A service that dispatches only when `inner` is ready. It is itself ready then, and also while
 * fewer than `capacity` calls wait.
 */
export function queued<Request, Response>(
  inner: Readiness,
  dispatch: Dispatch<Request, Response>,
  capacity = 0,
): BasicService<Request, Response> {
  const queue = new AdmissionQueue(inner, dispatch, capacity);
  return new BasicService(queue, (request, sink) => queue.enter(request, sink));
}

class QueuedCall<Request, Response> extends ListedCall<Response> {
  readonly context = captureContext();
  isAdmitted = false;

  constructor(
    readonly request: Request,
    sink: Sink<Response>,
  ) {
    super(sink);
  }
}

export class AdmissionQueue<Request, Response> implements Readiness {
  /** The calls that fill the capacity. With no capacity, it holds the call that is next. */
  readonly #admitted = new LinkedList<QueuedCall<Request, Response>>();
  /** The calls and waiters behind those. */
  readonly #overflow = new LinkedList<QueuedCall<Request, Response> | Waiter>();
  /** While a waiter is being answered, one call may take its place in the queue. */
  #offering = false;
  #watch: ReadyWatch | undefined;
  /** The result of the last watch, until the loop has acted on it. */
  #event: 'ready' | Failure | undefined;
  /** Whether the last watch failed. A buffer in front of a failed service must not look ready. */
  #failed = false;
  #draining = false;

  constructor(
    private readonly inner: Readiness,
    private readonly dispatch: Dispatch<Request, Response>,
    private readonly capacity = 0,
  ) {}

  get isReady(): boolean {
    return this.#isNext && ((this.#admitted.size === 0 && this.inner.isReady) || this.#hasRoom);
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      if (this.isReady) return answerReady(sink);
      const waiter = new Waiter(sink);
      this.#overflow.push(waiter);
      this.#checkWatch();
      this.#drain();
      return () => {
        if (this.#overflow.remove(waiter)) this.#drain();
      };
    });
  }

  [CHECK](): Failure | undefined {
    return checkWait(this.inner);
  }

  enter(request: Request, sink: Sink<Response>): Cancel | undefined {
    const isNext = this.#isNext;
    const isFirst = isNext && this.#admitted.size === 0;
    this.#offering = false;
    if (isFirst && !this.#watch && this.inner.isReady) {
      this.#failed = false;
      return this.dispatch(request, sink);
    }
    const call = new QueuedCall(request, sink);
    if (isFirst || (isNext && this.#hasRoom)) this.#admit(call);
    else this.#overflow.push(call);
    // The inner service may be ready before the watch is told. Otherwise the watch is kept, since
    // it holds a place in the inner service's queue.
    if (this.#watch && this.#admitted.size <= 1 && this.inner.isReady) this.#stopWatching();
    this.#checkWatch();
    this.#drain();
    return () => {
      call.cancel();
      if ((call.isAdmitted ? this.#admitted : this.#overflow).remove(call)) this.#drain();
    };
  }

  /** Whether a call made now would overtake nobody. */
  get #isNext(): boolean {
    return this.#overflow.size === 0 || this.#offering;
  }

  get #hasRoom(): boolean {
    return this.#admitted.size < this.capacity && !this.#failed && !checkWait(this.inner);
  }

  /** A watch that waits for a limit is not told when the service behind that limit ends. */
  #checkWatch(): void {
    const failure = this.#watch && checkWait(this.inner);
    if (!failure) return;
    this.#stopWatching();
    this.#event = failure;
  }

  #drain(): void {
    if (this.#draining) return;
    this.#draining = true;
    try {
      while (this.#step());
    } finally {
      this.#draining = false;
    }
  }

  /** Returns false when there is nothing to do but wait. */
  #step(): boolean {
    const event = this.#event;
    this.#event = undefined;
    if (typeof event === 'object') {
      this.#failAll(event.error);
    } else if (this.#admitted.size + this.#overflow.size === 0) {
      this.#stopWatching();
      return false;
    } else if (event === 'ready' || (!this.#watch && this.inner.isReady)) {
      // An answer from ready() is trusted. Asking again could spin on a service that disagrees.
      this.#startNext();
    } else if (this.#overflow.size > 0 && this.#hasRoom) {
      const next = this.#overflow.shift()!;
      if (next instanceof Waiter) this.#offer(next);
      else this.#admit(next);
    } else if (this.#watch) {
      return false;
    } else {
      // The watch serves every caller, so it and the timers that it sets belong to none of them.
      detachedContext().runInAsyncScope(this.#startWatching, this);
    }
    return true;
  }

  #startWatching(): void {
    const onEvent = (event: 'ready' | Failure): void => {
      this.#watch = undefined;
      this.#event = event;
      this.#drain();
    };
    this.#watch = new ReadyWatch(
      () => onEvent('ready'),
      (error) => onEvent({ error }),
    );
    this.#watch.start(this.inner);
  }

  #stopWatching(): void {
    this.#watch?.cancel();
    this.#watch = undefined;
  }

  #startNext(): void {
    this.#failed = false;
    const next = this.#admitted.shift() ?? this.#overflow.shift()!;
    if (next instanceof Waiter) this.#offer(next);
    else next.context.runInAsyncScope(() => next.start(this.dispatch, next.request));
  }

  #admit(call: QueuedCall<Request, Response>): void {
    call.isAdmitted = true;
    this.#admitted.push(call);
  }

  #offer(waiter: Waiter): void {
    this.#offering = true;
    answerReady(waiter.sink);
    this.#offering = false;
  }

  #failAll(error: unknown): void {
    this.#failed = true;
    // The queue is counted first, so a caller that calls again on this error gets a new try.
    for (let left = this.#admitted.size + this.#overflow.size; left > 0; left--) {
      const next = this.#admitted.shift() ?? this.#overflow.shift();
      if (next instanceof Waiter) next.sink.error(error);
      else next?.context.runInAsyncScope(next.abort, next, error);
    }
  }
}
