import { LinkedList } from '../../core/linked-list.js';
import { checkCount } from '../../core/options.js';
import { Reply } from '../../core/reply.js';
import type { Cancel, Sink } from '../../core/sink.js';
import type { TransparentLayer } from '../layer.js';
import { allReadyInTurn, answerReady, Waiter, type Readiness } from '../readiness.js';
import { Relay } from '../relay.js';
import { BasicService, startOf, type Start } from '../start.js';

/** Lets at most `limit` calls run at once. A stream counts until it ends. */
export function concurrencyLimitLayer(limit: number | ConcurrencyLimit): TransparentLayer {
  if (typeof limit !== 'object') checkCount('A concurrency limit', limit);
  return (inner) => {
    const { permits } = typeof limit === 'object' ? limit : new ConcurrencyLimit(limit);
    const start = startOf(inner);
    return new BasicService(allReadyInTurn([inner, permits]), (request, sink) =>
      permits.enter(start, request, sink),
    );
  };
}

/** One limit for several services. Their calls wait in one line. */
export class ConcurrencyLimit {
  readonly #permits: Permits;

  constructor(max: number) {
    this.#permits = new Permits(checkCount('A concurrency limit', max));
  }

  /** @internal */
  get permits(): Permits {
    return this.#permits;
  }

  /** How many calls are running. */
  get active(): number {
    return this.permits.taken;
  }

  /** How many calls are waiting for their turn. */
  get waiting(): number {
    return this.permits.line.size - this.permits.waiters;
  }
}

class Permits implements Readiness {
  readonly line = new LinkedList<LimitedCall<unknown> | Waiter>();
  /** How many in the line wait for `ready()`. */
  waiters = 0;
  taken = 0;
  /** While a waiter is being answered, one call may take its place. */
  #offering = false;
  #moving = false;

  constructor(private readonly max: number) {}

  get isReady(): boolean {
    return this.taken < this.max && (this.line.size === 0 || this.#offering);
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      if (this.isReady) return answerReady(sink);
      const waiter = new Waiter(sink);
      this.line.push(waiter);
      this.waiters++;
      return () => {
        if (this.line.remove(waiter)) this.waiters--;
      };
    });
  }

  enter<Request, Response>(
    start: Start<Request, Response>,
    request: Request,
    sink: Sink<Response>,
  ): Cancel {
    const call = new LimitedCall(this, sink);
    if (this.isReady) {
      this.#offering = false;
      this.taken++;
      return call.send(start, request);
    }
    call.resume = () => call.send(start, request);
    this.line.push(call);
    return () => call.cancel();
  }

  /** One loop moves the line, so calls that answer at once never deepen the stack. */
  move(): void {
    if (this.#moving) return;
    this.#moving = true;
    while (this.taken < this.max && this.line.size > 0) {
      const next = this.line.shift()!;
      if (next instanceof Waiter) {
        this.#offer(next);
      } else {
        this.taken++;
        next.resume?.();
      }
    }
    this.#moving = false;
  }

  #offer(waiter: Waiter): void {
    this.waiters--;
    this.#offering = true;
    answerReady(waiter.sink);
    this.#offering = false;
  }
}

class LimitedCall<Response> extends Relay<Response> {
  resume: (() => void) | undefined = undefined;

  constructor(
    private readonly permits: Permits,
    sink: Sink<Response>,
  ) {
    super(sink);
  }

  protected override release(): void {
    if (!this.permits.line.remove(this)) this.permits.taken--;
  }

  protected override afterEnd(): void {
    this.permits.move();
  }
}
