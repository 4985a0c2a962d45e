import type { Answered } from '../../core/answer.js';
import { discard } from '../../core/host-streams.js';
import { Queue } from '../../core/queue.js';
import type { Sink } from '../../core/sink.js';
import type { CallContext } from '../../core/to-reply.js';
import { backlogError, Deferred, MAX_BACKLOG } from '../backpressure.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { dispatchTo, ForwardingCall, type Dispatch } from '../call.js';
import type { CallResult, ResponseLayer } from '../layer.js';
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
  const dispatchStep = dispatchTo(step);
  return (inner) => {
    const dispatch = dispatchOf(inner);
    return new BasicService(inner, (request, sink) =>
      new SteppedCall(dispatchStep, sink).start(dispatch, request),
    );
  };
}

class SteppedCall<From, To> extends ForwardingCall<From, To> {
  readonly #results = new Queue<CallResult<From>>();
  readonly #resumed = new Deferred();
  #step: ForwardingCall<To> | undefined;
  /** The pause that the caller asked for after the last value, if any. */
  #callerPause: Promise<void> | undefined;
  #innerEnded = false;
  #draining = false;

  constructor(
    private readonly dispatchStep: Dispatch<CallResult<From>, To>,
    sink: Sink<To>,
  ) {
    super(sink);
  }

  override next(value: From): Promise<void> | void {
    if (this.#results.size >= MAX_BACKLOG) this.abort(backlogError('An asynchronous step'));
    if (this.ended) return discard(value);
    this.#results.push({ ok: true, value });
    this.#drain();
    return this.#step && !this.ended ? this.#resumed.promise : this.#callerPause;
  }

  override error(error: unknown): void {
    this.#results.push({ ok: false, error });
    this.complete();
  }

  override complete(): void {
    this.#innerEnded = true;
    this.#drain();
  }

  protected override release(): void {
    this.#step?.cancel();
    while (this.#results.size > 0) discard(this.#results.shift()!.value);
    this.#resumed.resolve();
  }

  #drain(): void {
    if (this.#draining) return;
    this.#draining = true;
    while (!this.#step && !this.closed && this.#results.size > 0) this.#run(this.#results.shift()!);
    this.#draining = false;
    if (this.#step || this.closed) return;
    if (this.#innerEnded) super.complete();
    else if (this.#callerPause)
      void this.#callerPause.then(() => this.#step ?? this.#resumed.resolve());
    else this.#resumed.resolve();
  }

  #run(result: CallResult<From>): void {
    const isClosed = (): boolean => this.closed;
    this.#step = new ForwardingCall<To>({
      get closed() {
        return isClosed();
      },
      streaming: () => this.streaming(),
      next: (value) => (this.#callerPause = this.sink.next(value) ?? undefined),
      error: (error) => this.abort(error),
      complete: () => {
        this.#step = undefined;
        this.#drain();
      },
    });
    this.#step.start(this.dispatchStep, result);
  }
}
