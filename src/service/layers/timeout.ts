import { Deadlines, type Deadline } from '../../core/deadlines.js';
import { failure } from '../../core/errors.js';
import { checkTimeout } from '../../core/options.js';
import type { Sink } from '../../core/sink.js';
import type { TransparentLayer } from '../layer.js';
import { Relay } from '../relay.js';
import { BasicService, startOf } from '../start.js';

/**
 * Cancels a call, and fails it with `TIMEOUT`, if its first value takes longer than `timeout`
 * milliseconds. Time spent waiting in the layers inside this one counts.
 */
export function timeoutLayer(timeout: number): TransparentLayer {
  checkTimeout('A timeout', timeout);
  const message = `No answer came within ${timeout} ms. Try again, or raise the timeout.`;
  return (inner) => {
    const start = startOf(inner);
    const deadlines = new Deadlines<Abortable>(timeout, (call) =>
      call.abort(failure('TIMEOUT', message)),
    );
    return new BasicService(inner, (request, sink) =>
      new TimedCall(deadlines, sink).send(start, request),
    );
  };
}

type Abortable = Pick<Relay<never>, 'abort'>;

class TimedCall<Response> extends Relay<Response> {
  readonly #deadline: Deadline<Abortable>;

  constructor(
    private readonly deadlines: Deadlines<Abortable>,
    sink: Sink<Response>,
  ) {
    super(sink);
    this.#deadline = deadlines.add(this);
  }

  override next(value: Response): Promise<void> | void {
    this.release();
    return super.next(value);
  }

  protected override release(): void {
    this.deadlines.remove(this.#deadline);
  }
}
