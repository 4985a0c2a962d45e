import type { Cancel, Sink } from '../../core/sink.js';
import { Relay } from '../relay.js';
import type { Service } from '../service.js';
import { startOf, type Start } from '../start.js';
import type { PeakEwma } from './peak-ewma.js';

/** One of a balancer's services, with what is known of its load. */
export class Endpoint<Request, Response> {
  pending = 0;
  readonly #start: Start<Request, Response>;

  constructor(
    readonly key: unknown,
    readonly service: Service<Request, Response>,
    readonly latency: PeakEwma | undefined,
  ) {
    this.#start = startOf(service);
  }

  send(request: Request, sink: Sink<Response>): Cancel {
    this.pending++;
    return new MeasuredCall(this, sink).send(this.#start, request);
  }
}

class MeasuredCall<Request, Response> extends Relay<Response> {
  #began: number | undefined;

  constructor(
    private readonly endpoint: Endpoint<Request, Response>,
    sink: Sink<Response>,
  ) {
    super(sink);
    if (endpoint.latency) this.#began = performance.now();
  }

  override next(value: Response): Promise<void> | void {
    this.#measure();
    return super.next(value);
  }

  protected override release(): void {
    this.#measure();
    this.endpoint.pending--;
  }

  #measure(): void {
    if (this.#began === undefined) return;
    this.endpoint.latency?.record(performance.now() - this.#began);
    this.#began = undefined;
  }
}
