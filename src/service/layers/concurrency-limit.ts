import { Line } from '../../core/line.js';
import { checkCount } from '../../core/options.js';
import type { Cancel, Sink } from '../../core/sink.js';
import type { TransparentLayer } from '../layer.js';
import { allReady, Condition } from '../readiness.js';
import { Relay } from '../relay.js';
import { BasicService, startOf, type Start } from '../start.js';

/** Lets at most `limit` calls run at once. A stream counts until it ends. */
export function concurrencyLimitLayer(limit: number | ConcurrencyLimit): TransparentLayer {
  if (typeof limit !== 'object') checkCount('A concurrency limit', limit);
  return (inner) => {
    const { permits } = typeof limit === 'object' ? limit : new ConcurrencyLimit(limit);
    const start = startOf(inner);
    return new BasicService(allReady([inner, permits.free]), (request, sink) =>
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
    return this.permits.line.size;
  }
}

class Permits {
  readonly line = new Line<LimitedCall<unknown>>();
  readonly free = new Condition(() => this.#isFree);
  taken = 0;
  #moving = false;

  constructor(private readonly max: number) {}

  get #isFree(): boolean {
    return this.taken < this.max && this.line.size === 0;
  }

  enter<Request, Response>(
    start: Start<Request, Response>,
    request: Request,
    sink: Sink<Response>,
  ): Cancel {
    const call = new LimitedCall(this, sink);
    if (this.#isFree) {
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
      this.taken++;
      this.line.shift()?.resume?.();
    }
    this.#moving = false;
    this.free.notify();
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
