import { isObservable, type Observable } from 'rxjs';
import { pipeAnswer } from '../../core/answer.js';
import { Queue } from '../../core/queue.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { backlogError, Brake, MAX_BACKLOG } from '../backlog.js';
import { Watch } from '../readiness.js';
import { Relay } from '../relay.js';
import type { Service } from '../service.js';
import { startOf, type Start } from '../start.js';
import { Merge } from './merge.js';

type Requests<Request> = Iterable<Request> | AsyncIterable<Request> | Observable<Request>;

/** One run of `callAll`. It is the sink of the requests, and pauses them while it cannot call. */
export class Batch<Request, Response> extends Relay<Request, Response> {
  readonly #queue = new Queue<Request>();
  readonly #brake = new Brake();
  readonly #start: Start<Request, Response>;
  readonly #merge: Merge<Response>;
  #input: 'unopened' | 'wanted' | 'paused' | 'ended' = 'unopened';
  #watch: Watch | undefined;
  #heardReady = false;
  #callerIsBehind = false;
  #moving = false;

  constructor(
    private readonly service: Service<Request, Response>,
    private readonly requests: Requests<Request>,
    ordered: boolean,
    private readonly maxInFlight: number,
    sink: Sink<Response>,
  ) {
    super(sink);
    this.#start = startOf(service);
    const isClosed = (): boolean => this.closed;
    this.#merge = new Merge(ordered, {
      get closed() {
        return isClosed();
      },
      next: (value) => this.#deliver(value),
      error: (error) => this.abort(error),
      onRoom: () => this.#move(),
    });
  }

  begin(): Cancel {
    if (Array.isArray(this.requests)) {
      // Its end is known, so the reply need not wait for readiness only to find that out.
      for (const request of this.requests as Request[]) this.#queue.push(request);
      this.#input = 'ended';
    } else if (isObservable(this.requests)) {
      // A hot one would lose what it emits before the service is ready.
      this.#open();
    }
    this.#move();
    return () => this.cancel();
  }

  override next(request: Request): Promise<void> | void {
    if (this.#queue.size >= MAX_BACKLOG) return this.abort(backlogError('callAll'));
    this.#queue.push(request);
    this.#input = 'paused';
    const pause = this.#brake.hold();
    this.#move();
    return pause;
  }

  override complete(): void {
    this.#input = 'ended';
    this.#move();
  }

  protected override release(): void {
    this.#watch?.cancel();
    this.#merge.cancel();
  }

  #open(): void {
    this.#input = 'wanted';
    this.send<Requests<Request>>(
      (requests, sink) => pipeAnswer(pullable(requests), sink),
      this.requests,
    );
  }

  #deliver(value: Response): Promise<void> | void {
    if (this.closed) return;
    const pause = this.sink.next(value);
    if (!pause || this.#callerIsBehind) return pause;
    this.#callerIsBehind = true;
    return pause.then(() => {
      this.#callerIsBehind = false;
      this.#move();
    });
  }

  #move(): void {
    if (this.#moving) return;
    this.#moving = true;
    while (!this.closed && this.#step());
    this.#moving = this.#heardReady = false;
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
    if (!this.#heardReady && !this.service.isReady) {
      this.#awaitReadiness();
      return true;
    }
    this.#heardReady = false;
    if (this.#queue.size > 0) this.#merge.add().send(this.#start, this.#queue.shift() as Request);
    else if (this.#input === 'unopened') this.#open();
    else {
      this.#input = 'wanted';
      this.#brake.release();
    }
    return true;
  }

  #awaitReadiness(): void {
    this.#watch = new Watch(
      () => {
        this.#watch = undefined;
        this.#heardReady = true;
        this.#move();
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
