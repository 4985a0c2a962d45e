/*
 * A semaphore with one queue for calls and for the callers of `ready()`. A waiting call is started
 * by whichever call frees a permit, so it carries its own caller's async context.
 */
import { captureContext, type AsyncContext } from '../../core/async-context.js';
import { clockFollower } from '../../core/clock.js';
import { LinkedList, type ListNode } from '../../core/linked-list.js';
import { checkCount } from '../../core/options.js';
import { Reply } from '../../core/reply.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { ListedCall, type Dispatch } from '../call.js';
import type { TransparentLayer } from '../layer.js';
import {
  allReadyInTurn,
  answerReady,
  CHECK,
  checkWait,
  Waiter,
  type Readiness,
} from '../readiness.js';

/** Lets at most `limit` calls run at once. A stream counts until it ends. */
export function concurrencyLimitLayer(limit: number | ConcurrencyLimit): TransparentLayer {
  if (typeof limit !== 'object') checkCount('A concurrency limit', limit);
  return (inner) => {
    const { semaphore } = typeof limit === 'object' ? limit : new ConcurrencyLimit(limit);
    const dispatch = dispatchOf(inner);
    // The calls that hold the permits may be waiting on the timers of a clock that is gone.
    const followClock = clockFollower(() => checkWait(inner));
    return new BasicService(allReadyInTurn([inner, semaphore]), (request, sink) => {
      followClock();
      return semaphore.enter(dispatch, request, sink);
    });
  };
}

/** One limit for several services. Their calls wait in one queue. */
export class ConcurrencyLimit {
  readonly #semaphore: Semaphore;

  constructor(max: number) {
    this.#semaphore = new Semaphore(checkCount('A concurrency limit', max));
  }

  /** @internal */
  get semaphore(): Semaphore {
    return this.#semaphore;
  }

  /** How many calls are running. */
  get active(): number {
    return this.semaphore.taken;
  }

  /** How many calls are waiting for their turn. */
  get waiting(): number {
    return this.semaphore.queue.size - this.semaphore.waiters;
  }
}

type QueuedCall = ListNode & Pick<LimitedCall<never, never>, 'context' | 'resume'>;

class Semaphore implements Readiness {
  readonly queue = new LinkedList<QueuedCall | Waiter>();
  /** How many members of the queue wait for `ready()`. */
  waiters = 0;
  taken = 0;
  /** While a waiter is being answered, one call may take its place. */
  #offering = false;
  #draining = false;

  constructor(private readonly max: number) {}

  get isReady(): boolean {
    return this.taken < this.max && (this.queue.size === 0 || this.#offering);
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      if (this.isReady) return answerReady(sink);
      const waiter = new Waiter(sink);
      this.queue.push(waiter);
      this.waiters++;
      return () => {
        if (this.queue.remove(waiter)) this.waiters--;
      };
    });
  }

  [CHECK](): undefined {
    return undefined;
  }

  enter<Request, Response>(
    dispatch: Dispatch<Request, Response>,
    request: Request,
    sink: Sink<Response>,
  ): Cancel {
    const call = new LimitedCall(this, dispatch, request, sink);
    if (this.isReady) {
      this.#offering = false;
      this.taken++;
      return call.start(dispatch, request);
    }
    call.context = captureContext();
    this.queue.push(call);
    return () => call.cancel();
  }

  /** One loop drains the queue, so calls that answer at once never deepen the stack. */
  drain(): void {
    if (this.#draining) return;
    this.#draining = true;
    while (this.taken < this.max && this.queue.size > 0) {
      const next = this.queue.shift()!;
      if (next instanceof Waiter) {
        this.#offer(next);
      } else {
        this.taken++;
        next.context!.runInAsyncScope(next.resume, next);
      }
    }
    this.#draining = false;
  }

  #offer(waiter: Waiter): void {
    this.waiters--;
    this.#offering = true;
    answerReady(waiter.sink);
    this.#offering = false;
  }
}

class LimitedCall<Request, Response> extends ListedCall<Response> {
  /** The caller's async context, if the call has to wait. */
  context: AsyncContext | undefined = undefined;

  constructor(
    private readonly semaphore: Semaphore,
    private readonly dispatch: Dispatch<Request, Response>,
    private readonly request: Request,
    sink: Sink<Response>,
  ) {
    super(sink);
  }

  resume(): void {
    this.start(this.dispatch, this.request);
  }

  protected override release(): void {
    if (!this.semaphore.queue.remove(this)) this.semaphore.taken--;
  }

  protected override afterEnd(): void {
    this.semaphore.drain();
  }
}
