import { isObservable, type Observable } from 'rxjs';
import { pipeAnswer } from '../../core/answer.js';
import { discard } from '../../core/host-streams.js';
import { checkCount } from '../../core/options.js';
import { Queue } from '../../core/queue.js';
import { Reply } from '../../core/reply.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { backlogError, Deferred, MAX_BACKLOG } from '../backpressure.js';
import { dispatchOf } from '../basic-service.js';
import { ContextSink, ForwardingCall, type Dispatch } from '../call.js';
import { ReadyWatch } from '../readiness.js';
import type { Service } from '../service.js';
import { Merge } from './merge.js';

/** How {@link callAll} runs its calls. */
export interface CallAllOptions {
  /**
   * Whether answers come in the order of their requests, or as they arrive.
   * @default true
   */
  readonly ordered?: boolean | undefined;
  /**
   * The most calls that may be running or holding an answer for its turn.
   * @default 1024
   */
  readonly maxInFlight?: number | undefined;
}

/**
 * Calls the service with each request, taking the next only when the service is ready for it.
 * The first error ends the reply and cancels the other calls.
 */
export function callAll<Request, Response>(
  service: Service<Request, Response>,
  requests:
    Iterable<NoInfer<Request>> | AsyncIterable<NoInfer<Request>> | Observable<NoInfer<Request>>,
  options: CallAllOptions = {},
): Reply<Response> {
  const { ordered = true } = options;
  const maxInFlight = checkCount('maxInFlight', options.maxInFlight ?? 1024);
  return Reply.from((sink) => new CallAll(service, requests, ordered, maxInFlight, sink).begin());
}

type Requests<Request> = Iterable<Request> | AsyncIterable<Request> | Observable<Request>;

/** One run of `callAll`. It is the sink of the requests, and pauses them while it cannot call. */
class CallAll<Request, Response> extends ForwardingCall<Request, Response> {
  readonly #queue = new Queue<Request>();
  readonly #resumed = new Deferred();
  readonly #dispatch: Dispatch<Request, Response>;
  readonly #merge: Merge<Response>;
  #input: 'unopened' | 'wanted' | 'paused' | 'ended' = 'unopened';
  #watch: ReadyWatch | undefined;
  #wasToldReady = false;
  #callerIsBehind = false;
  #draining = false;

  constructor(
    private readonly service: Service<Request, Response>,
    private readonly requests: Requests<Request>,
    ordered: boolean,
    private readonly maxInFlight: number,
    sink: Sink<Response>,
  ) {
    super(sink);
    this.#dispatch = dispatchOf(service);
    const isClosed = (): boolean => this.closed;
    this.#merge = new Merge(ordered, {
      get closed() {
        return isClosed();
      },
      streaming: () => this.streaming(),
      next: (value) => this.#deliver(value),
      error: (error) => this.abort(error),
      onRoom: () => this.#drain(),
    });
  }

  begin(): Cancel {
    if (Array.isArray(this.requests)) {
      // An array's end is known, so the reply need not wait for readiness only to find that out.
      for (const request of this.requests as Request[]) this.#queue.push(request);
      this.#input = 'ended';
    } else if (isObservable(this.requests)) {
      // A hot Observable would lose what it emits before the service is ready.
      this.#open();
    }
    this.#drain();
    return () => this.cancel();
  }

  override next(request: Request): Promise<void> | void {
    if (this.#queue.size >= MAX_BACKLOG) return this.abort(backlogError('callAll'));
    this.#queue.push(request);
    this.#input = 'paused';
    const pause = this.#resumed.promise;
    this.#drain();
    return pause;
  }

  override complete(): void {
    this.#input = 'ended';
    this.#drain();
  }

  protected override release(): void {
    this.#watch?.cancel();
    this.#merge.cancel();
  }

  #open(): void {
    this.#input = 'wanted';
    this.start<Requests<Request>>(
      (requests, sink) => pipeAnswer(pullable(requests), new ContextSink(sink)),
      this.requests,
    );
  }

  #deliver(value: Response): Promise<void> | void {
    if (this.closed) return discard(value);
    const pause = this.sink.next(value);
    if (!pause || this.#callerIsBehind) return pause;
    this.#callerIsBehind = true;
    return pause.then(() => {
      this.#callerIsBehind = false;
      this.#drain();
    });
  }

  #drain(): void {
    if (this.#draining) return;
    this.#draining = true;
    while (!this.closed && this.#step());
    this.#draining = this.#wasToldReady = false;
  }

  /** Returns false when there is nothing to do but wait. */
  #step(): boolean {
    if (this.#queue.size === 0 && this.#input === 'ended') {
      this.#watch?.cancel();
      if (this.#merge.size === 0) super.complete();
      return false;
    }
    if (this.#queue.size === 0 && this.#input === 'wanted') return false;
    if (this.#watch || this.#callerIsBehind || this.#merge.size >= this.maxInFlight) return false;
    if (!this.#wasToldReady && !this.service.isReady) {
      this.#awaitReadiness();
      return true;
    }
    this.#wasToldReady = false;
    if (this.#queue.size > 0)
      this.#merge.add().start(this.#dispatch, this.#queue.shift() as Request);
    else if (this.#input === 'unopened') this.#open();
    else {
      this.#input = 'wanted';
      this.#resumed.resolve();
    }
    return true;
  }

  #awaitReadiness(): void {
    this.#watch = new ReadyWatch(
      () => {
        this.#watch = undefined;
        this.#wasToldReady = true;
        this.#drain();
      },
      (error) => this.abort(error),
    );
    this.#watch.start(this.service);
  }
}

function pullable<Request>(
  requests: Requests<Request>,
): AsyncIterable<Request> | Observable<Request> {
  if (isObservable(requests) || Symbol.asyncIterator in Object(requests)) {
    return requests as AsyncIterable<Request> | Observable<Request>;
  }
  return (async function* () {
    yield* requests as Iterable<Request>;
  })();
}
