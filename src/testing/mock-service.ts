import { captureContext } from '../core/async-context.js';
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { Queue } from '../core/queue.js';
import { Reply } from '../core/reply.js';
import type { Cancel, Sink } from '../core/sink.js';
import { AdmissionQueue } from '../service/admission-queue.js';
import { ContextSink, ForwardingCall } from '../service/call.js';
import { Condition } from '../service/readiness.js';
import type { Service } from '../service/service.js';

/** A call that has reached a {@link MockService}. Once it has ended, answering does nothing. */
export interface MockCall<Request, Response> {
  /** What the caller sent. */
  readonly request: Request;
  /** Whether the caller left before the call ended. */
  readonly cancelled: boolean;
  /** Gives one value and ends the call. */
  respond(value: Response): void;
  /** Gives one value of a stream. */
  emit(value: Response): void;
  /** Ends a stream. */
  complete(): void;
  /** Ends the call with an error. */
  fail(error: unknown): void;
}

/** A service that a test drives by hand. It starts out ready for any number of calls. */
export class MockService<Request = unknown, Response = unknown> implements Service<
  Request,
  Response
> {
  #allowed = Infinity;
  #active = 0;
  readonly #calls: MockCall<Request, Response>[] = [];
  readonly #takers = new Queue<(call: MockCall<Request, Response>) => void>();
  #taken = 0;
  readonly #room = new Condition(() => this.#allowed > 0);
  readonly #queue = new AdmissionQueue<Request, Response>(this.#room, (request, sink) =>
    this.#receive(request, sink),
  );

  /** Once it is sent and allowed, the call arrives for `next` or `take`. */
  readonly call = (request: Request): Reply<Response> =>
    Reply.from((sink) => this.#queue.enter(request, sink));

  /** Whether a call made now would arrive at once. */
  get isReady(): boolean {
    return this.#queue.isReady;
  }

  /** Answers when a call is allowed, or fails after `fail`. */
  ready(): Reply<void> {
    return this.#queue.ready();
  }

  /** Every call that has arrived, in order, taken or not. */
  get calls(): readonly MockCall<Request, Response>[] {
    return this.#calls;
  }

  /** How many calls have arrived and not ended. */
  get active(): number {
    return this.#active;
  }

  /** From now, lets `count` more calls arrive. Others wait, and the service is not ready. */
  allow(count: number): this {
    const holds = count === Infinity || (Number.isInteger(count) && count >= 0);
    checkOption('The number of calls to allow', count, holds, 'a whole number from 0');
    this.#allowed = count;
    this.#room.notify();
    return this;
  }

  /** Breaks the service for good: `ready()`, waiting calls and later calls fail with `error`. */
  fail(error: unknown): void {
    this.#room.fail(error);
  }

  /** The oldest call not yet taken. Throws `EMPTY` if there is none. */
  take(): MockCall<Request, Response> {
    const call = this.#calls[this.#taken];
    if (!call) throw failure('EMPTY', 'No call is there to take. Use next() to wait for one.');
    this.#taken++;
    return call;
  }

  /** As `take`, but waits for a call to arrive. */
  async next(): Promise<MockCall<Request, Response>> {
    if (this.#taken < this.#calls.length) return this.take();
    return new Promise((resolve) => this.#takers.push(resolve));
  }

  #receive(request: Request, sink: Sink<Response>): Cancel {
    this.#allowed--;
    this.#active++;
    const call = new ReceivedCall(
      request,
      new ContextSink(sink, captureContext()),
      () => this.#active--,
    );
    this.#calls.push(call);
    this.#takers.shift()?.(this.take());
    return () => call.cancel();
  }
}

class ReceivedCall<Request, Response>
  extends ForwardingCall<Response>
  implements MockCall<Request, Response>
{
  cancelled = false;
  #responding = false;

  constructor(
    readonly request: Request,
    sink: Sink<Response>,
    protected override readonly release: () => void,
  ) {
    super(sink);
  }

  respond(value: Response): void {
    if (this.ended) return;
    this.#responding = true;
    this.emit(value);
    this.complete();
  }

  emit(value: Response): void {
    if (!this.ended) void this.next(value);
  }

  fail(error: unknown): void {
    this.abort(error);
  }

  override cancel(): void {
    if (!this.ended && !this.#responding) this.cancelled = true;
    super.cancel();
  }
}
