import { detachedContext } from '../../core/async-context.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { LazySignal } from '../../core/lazy-signal.js';
import { Reply } from '../../core/reply.js';
import type { Cancel, Sink } from '../../core/sink.js';
import type { CallContext } from '../../core/to-reply.js';
import { AdmissionQueue } from '../admission-queue.js';
import { dispatchOf } from '../basic-service.js';
import { ForwardingCall } from '../call.js';
import {
  answerReady,
  CHECK,
  checkWait,
  ReadyWatch,
  type Failure,
  type Readiness,
} from '../readiness.js';
import type { Service } from '../service.js';
import { Closable, type ClosableService } from './closable.js';
import { pendingService } from './util.js';

/**
 * Builds a service when first needed, and again once its `ready()` fails or a call fails with
 * `CLOSED`. If `connect` fails, so do the calls that waited for it, and the next one tries again.
 * The signal is aborted when that service is no longer wanted.
 */
export function reconnect<Request, Response>(
  connect: Connect<Request, Response>,
): ClosableService<Request, Response> {
  const connector = new Connector(connect);
  const queue = new AdmissionQueue<Request, Response>(connector, (request, sink) =>
    connector.dispatch(request, sink),
  );
  const readiness: Readiness = {
    get isReady() {
      return queue.isReady || connector.isIdle;
    },
    // A failure to connect is not for good, so it fails calls but not ready().
    ready: () =>
      Reply.from((sink) =>
        new ReadyWatch(
          () => answerReady(sink),
          (error) => (connector.isClosed ? sink.error(error) : answerReady(sink)),
        ).start(queue),
      ),
    [CHECK]: () => checkWait(connector),
  };
  return new Closable(
    readiness,
    (request, sink) => queue.enter(request, sink),
    () => connector.close(),
  );
}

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

/** The connection behind `reconnect`, if there is one. Only that service's queue may wait on it. */
class Connector<Request, Response> implements Readiness {
  isClosed = false;
  #current: Connection<Request, Response> | undefined;
  #waiter: Sink<void> | undefined;
  #watch: ReadyWatch | undefined;

  constructor(private readonly connect: Connect<Request, Response>) {}

  get isReady(): boolean {
    return this.#current?.service.isReady ?? false;
  }

  /** Whether a call would begin a new connection. */
  get isIdle(): boolean {
    return !this.isClosed && (!this.#current || !!checkWait(this.#current.service));
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      // A connection that failed while nobody waited is no reason to fail this wait.
      if (this.#current && this.isIdle) this.#drop(this.#current, undefined);
      this.#waiter = sink;
      this.#serveWaiter();
      return () => {
        if (this.#waiter === sink) this.#endWait();
      };
    });
  }

  /** Only closing is for good, since a connection that has failed is replaced. */
  [CHECK](): Failure | undefined {
    if (this.#current) checkWait(this.#current.service);
    return this.isClosed ? { error: closedError() } : undefined;
  }

  dispatch(request: Request, sink: Sink<Response>): Cancel {
    const connection = this.#current!;
    connection.wasReady = true;
    const onClosed = (): void => this.#drop(connection, closedError());
    return new ConnectedCall(sink, onClosed).start(dispatchOf(connection.service), request);
  }

  close(): void {
    this.isClosed = true;
    if (this.#current) this.#drop(this.#current, closedError());
  }

  #serveWaiter(): void {
    if (this.isClosed) return this.#endWait()?.error(closedError());
    if (!this.#waiter) return;
    const connection = (this.#current ??= detachedContext().runInAsyncScope(this.#open, this));
    this.#watch = new ReadyWatch(
      () => {
        connection.wasReady = true;
        answerReady(this.#endWait()!);
      },
      (error) => this.#drop(connection, error),
    );
    this.#watch.start(connection.service);
  }

  /** The connection outlives the call that asked for it, so it is opened in no caller's context. */
  #open(): Connection<Request, Response> {
    const lifetime = new LazySignal();
    // `connect` runs a microtask later, so that it cannot re-enter a connector that is half set up.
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
    detachedContext().runInAsyncScope(() => connection.lifetime.abort());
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

class ConnectedCall<Response> extends ForwardingCall<Response> {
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
