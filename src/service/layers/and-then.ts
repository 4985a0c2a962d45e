import type { Answered } from '../../core/answer.js';
import { Queue } from '../../core/queue.js';
import type { Sink } from '../../core/sink.js';
import { runHandler, type CallContext } from '../../core/to-reply.js';
import { backlogError, Brake, MAX_BACKLOG } from '../backlog.js';
import type { CallResult, ResponseLayer } from '../layer.js';
import { Relay } from '../relay.js';
import { BasicService, startOf, type Start } from '../start.js';
import { unwrap } from './map-response.js';

/** Follows each value with a step that may return a promise or a stream. Steps run one at a time. */
export function andThenLayer<From, Result>(
  step: (response: From, context: CallContext) => Result,
): ResponseLayer<From, Answered<Result>> {
  return mapResultAsyncLayer((result: CallResult<From>, context) => step(unwrap(result), context));
}

/** As {@link andThenLayer}, for a step that sees an error too. This is tower's `then`. */
export function mapResultAsyncLayer<From, Result>(
  step: (result: CallResult<From>, context: CallContext) => Result,
): ResponseLayer<From, Answered<Result>> {
  const startStep: Start<CallResult<From>, Answered<Result>> = (result, sink) =>
    runHandler(step, result, sink);
  return (inner) => {
    const start = startOf(inner);
    return new BasicService(inner, (request, sink) =>
      new SteppedCall(startStep, sink).send(start, request),
    );
  };
}

class SteppedCall<From, To> extends Relay<From, To> {
  readonly #results = new Queue<CallResult<From>>();
  readonly #brake = new Brake();
  #step: Relay<To> | undefined;
  /** What the caller answered to the last value. */
  #callerPause: Promise<void> | undefined;
  #innerEnded = false;
  #moving = false;

  constructor(
    private readonly startStep: Start<CallResult<From>, To>,
    sink: Sink<To>,
  ) {
    super(sink);
  }

  override next(value: From): Promise<void> | void {
    if (this.#results.size >= MAX_BACKLOG) return this.abort(backlogError('An asynchronous step'));
    this.#results.push({ ok: true, value });
    this.#move();
    return this.#step && !this.ended ? this.#brake.hold() : this.#callerPause;
  }

  override error(error: unknown): void {
    this.#results.push({ ok: false, error });
    this.complete();
  }

  override complete(): void {
    this.#innerEnded = true;
    this.#move();
  }

  protected override release(): void {
    this.#step?.cancel();
    this.#brake.release();
  }

  #move(): void {
    if (this.#moving) return;
    this.#moving = true;
    while (!this.#step && !this.closed && this.#results.size > 0) this.#run(this.#results.shift()!);
    this.#moving = false;
    if (this.#step || this.closed) return;
    if (this.#innerEnded) super.complete();
    else if (this.#callerPause)
      void this.#callerPause.then(() => this.#step ?? this.#brake.release());
    else this.#brake.release();
  }

  #run(result: CallResult<From>): void {
    const isClosed = (): boolean => this.closed;
    this.#step = new Relay<To>({
      get closed() {
        return isClosed();
      },
      streaming: () => this.streaming(),
      next: (value) => (this.#callerPause = this.sink.next(value) ?? undefined),
      error: (error) => this.abort(error),
      complete: () => {
        this.#step = undefined;
        this.#move();
      },
    });
    this.#step.send(this.startStep, result);
  }
}
