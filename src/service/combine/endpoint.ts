import { steadyNow } from '../../core/clock.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { dispatchOf } from '../basic-service.js';
import { ForwardingCall, type Dispatch } from '../call.js';
import { isCallersFault } from '../health.js';
import type { Service } from '../service.js';

/** One of a balancer's services, with what is known of its load. */
export class BalancedEndpoint<Request, Response> {
  pending = 0;
  readonly #dispatch: Dispatch<Request, Response>;

  constructor(
    readonly key: unknown,
    readonly service: Service<Request, Response>,
    readonly latency: PeakEwma | undefined,
  ) {
    this.#dispatch = dispatchOf(service);
  }

  dispatch(request: Request, sink: Sink<Response>): Cancel {
    this.pending++;
    return new MeasuredCall(this, request, sink).start(this.#dispatch, request);
  }
}

class MeasuredCall<Request, Response> extends ForwardingCall<Response> {
  #began: number | undefined;

  constructor(
    private readonly endpoint: BalancedEndpoint<Request, Response>,
    private readonly request: Request,
    sink: Sink<Response>,
  ) {
    super(sink);
    if (endpoint.latency) this.#began = steadyNow();
  }

  override next(value: Response): Promise<void> | void {
    this.#measure();
    return super.next(value);
  }

  override error(error: unknown): void {
    if (!isCallersFault(error, this.request)) this.#measure();
    super.error(error);
  }

  override complete(): void {
    this.#measure();
    super.complete();
  }

  protected override release(): void {
    // The length of a cancelled call was its caller's choice, unless a timeout or a hedge ended it.
    if (this.#began !== undefined && this.wasTooSlow)
      this.endpoint.latency?.raiseTo(steadyNow() - this.#began);
    this.#began = undefined;
    this.endpoint.pending--;
  }

  #measure(): void {
    if (this.#began === undefined) return;
    this.endpoint.latency?.record(steadyNow() - this.#began);
    this.#began = undefined;
  }
}
/** A latency estimate that jumps to any slower answer, and otherwise fades towards recent ones. */
export class PeakEwma {
  #estimate: number;
  #updatedAt = steadyNow();

  constructor(
    initial: number,
    private readonly decay: number,
  ) {
    this.#estimate = initial;
  }

  /** The estimate fades towards zero while unused, so that a slow endpoint is tried again in time. */
  read(): number {
    this.record(0);
    return this.#estimate;
  }

  /** For a call that would have taken at least this long. */
  raiseTo(latency: number): void {
    this.#estimate = Math.max(latency, this.read());
  }

  record(latency: number): void {
    const time = steadyNow();
    const kept = Math.exp((this.#updatedAt - time) / this.decay);
    this.#updatedAt = time;
    this.#estimate = Math.max(latency, this.#estimate * kept + latency * (1 - kept));
  }
}
