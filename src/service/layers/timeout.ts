import { clockFollower } from '../../core/clock.js';
import { Deadlines, type Deadline } from '../../core/deadlines.js';
import { failure } from '../../core/errors.js';
import { checkTimeout } from '../../core/options.js';
import type { Sink } from '../../core/sink.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { ForwardingCall } from '../call.js';
import type { TransparentLayer } from '../layer.js';
import { withTimers } from '../readiness.js';

/**
 * Cancels a call, and fails it with `TIMEOUT`, if its first value takes longer than `timeout`
 * milliseconds. Time spent waiting in the layers inside this one counts.
 */
export function timeoutLayer(timeout: number): TransparentLayer {
  checkTimeout('A timeout', timeout);
  const message = `No answer came within ${timeout} ms. Try again, or raise the timeout.`;
  return (inner) => {
    const dispatch = dispatchOf(inner);
    const deadlines = new Deadlines<Expiring>(timeout, (call) =>
      call.expire(failure('TIMEOUT', message)),
    );
    // Adding a deadline is what moves the pending ones to the current clock.
    const followClock = clockFollower(() => deadlines.remove(deadlines.add({ expire: () => {} })));
    return new BasicService(withTimers(inner, followClock), (request, sink) => {
      followClock();
      return new TimedCall(deadlines, sink).start(dispatch, request);
    });
  };
}

type Expiring = Pick<TimedCall<never>, 'expire'>;

class TimedCall<Response> extends ForwardingCall<Response> {
  readonly #deadline: Deadline<Expiring>;
  #hasExpired = false;

  constructor(
    private readonly deadlines: Deadlines<Expiring>,
    sink: Sink<Response>,
  ) {
    super(sink);
    this.#deadline = deadlines.add(this);
  }

  override get wasTooSlow(): boolean {
    return this.#hasExpired || super.wasTooSlow;
  }

  expire(error: unknown): void {
    this.#hasExpired = true;
    this.abort(error);
  }

  override next(value: Response): Promise<void> | void {
    this.release();
    return super.next(value);
  }

  protected override release(): void {
    this.deadlines.remove(this.#deadline);
  }
}
