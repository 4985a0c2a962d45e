import { ActorwireError, failure } from '../../core/errors.js';
import { LazySignal } from '../../core/lazy-signal.js';
import { Reply } from '../../core/reply.js';
import type { Cancel, Sink } from '../../core/sink.js';
import type { CallContext } from '../../core/to-reply.js';
import { answerReady, knownFailure, Watch, type Readiness } from '../readiness.js';
import { Relay } from '../relay.js';
import type { Service } from '../service.js';
import { startOf } from '../start.js';
import { pendingService } from './pending-service.js';

/** Builds a service. Its signal is aborted when that service is replaced or closed. */
export type Connect<Request, Response> = (
  context: CallContext,
) => Service<Request, Response> | PromiseLike<Service<Request, Response>>;

interface Connection<Request, Response> {
  readonly service: Service<Request, Response>;
  readonly lifetime: LazySignal;
  /** Until it has been ready once, its failure is a failure to connect, and is not retried. */
  wasReady: boolean;
}

/** The connection behind `reconnect`, if there is one. Only its gate may wait on it. */
export class Link<Request, Response> implements Readiness {
  isClosed = false;
  #current: Connection<Request, Response> | undefined;
  #waiter: Sink<void> | undefined;
  #watch: Watch | undefined;

  constructor(private readonly connect: Connect<Request, Response>) {}

  get isReady(): boolean {
    return this.#current?.service.isReady ?? false;
  }

  /** Whether a call would begin a new connection. */
  get isIdle(): boolean {
    return !this.isClosed && (!this.#current || knownFailure(this.#current.service) !== undefined);
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      // One that failed while nobody waited is no reason to fail this wait.
      if (this.#current && this.isIdle) this.#drop(this.#current, undefined);
      this.#waiter = sink;
      this.#serveWaiter();
      return () => {
        if (this.#waiter === sink) this.#endWait();
      };
    });
  }

  send(request: Request, sink: Sink<Response>): Cancel {
    const connection = this.#current!;
    connection.wasReady = true;
    const onClosed = (): void => this.#drop(connection, closedError());
    return new LinkedCall(sink, onClosed).send(startOf(connection.service), request);
  }

  close(): void {
    this.isClosed = true;
    if (this.#current) this.#drop(this.#current, closedError());
  }

  #serveWaiter(): void {
    if (this.isClosed) return this.#endWait()?.error(closedError());
    if (!this.#waiter) return;
    const connection = (this.#current ??= this.#open());
    this.#watch = new Watch(
      () => {
        connection.wasReady = true;
        answerReady(this.#endWait()!);
      },
      (error) => this.#drop(connection, error),
    );
    this.#watch.start(connection.service);
  }

  #open(): Connection<Request, Response> {
    const lifetime = new LazySignal();
    // A microtask later, so that `connect` cannot re-enter a link that is half set up.
    const building = Promise.resolve().then(() => {
      lifetime.signal.throwIfAborted();
      return this.connect(lifetime);
    });
    return { service: pendingService(building), lifetime, wasReady: false };
  }

  #drop(connection: Connection<Request, Response>, error: unknown): void {
    if (connection !== this.#current) return;
    this.#current = undefined;
    this.#watch?.cancel();
    connection.lifetime.abort();
    if (connection.wasReady) this.#serveWaiter();
    else this.#endWait()?.error(error);
  }

  #endWait(): Sink<void> | undefined {
    const waiter = this.#waiter;
    this.#watch?.cancel();
    this.#waiter = this.#watch = undefined;
    return waiter;
  }
}

function closedError(): ActorwireError {
  return failure('CLOSED', 'The service is closed. Build a new one.');
}

class LinkedCall<Response> extends Relay<Response> {
  constructor(
    sink: Sink<Response>,
    private readonly onClosed: () => void,
  ) {
    super(sink);
  }

  override error(error: unknown): void {
    if (error instanceof ActorwireError && error.code === 'CLOSED') this.onClosed();
    super.error(error);
  }
}
