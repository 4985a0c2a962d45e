import type { Observable } from 'rxjs';
import type { Addr } from '../actor/addr.js';
import { ActorwireError, failure } from '../core/errors.js';
import type { Cancel, Sink } from '../core/sink.js';
import { runHandler, type CallContext } from '../core/to-reply.js';
import type { SocketEvent, SocketHandler } from './events.js';
import type { Writer } from './writer.js';

/** One interface for the three kinds of handler: a function, a service and an actor. */
export interface Handler {
  readonly run: (event: SocketEvent, context: CallContext) => unknown;
  /** Completes when an actor stops. Functions and services have no lifetime. */
  readonly lifetime$?: Observable<unknown>;
  /** Whether an error stopped the actor. */
  readonly hasFailed?: () => boolean;
  /** Whether `error` only says that the actor is stopping, which is no failure. */
  readonly isClosedError?: (error: unknown) => boolean;
  /** Stops the actor, which was made for this connection alone. */
  readonly stop?: (timeout: number) => Promise<void>;
}

/** Throws `INVALID` if the factory made something else. */
export function handlerOf(given: SocketHandler): Handler {
  if (typeof given === 'function') return { run: given };
  if (typeof given === 'object' && 'call' in given) return { run: (event) => given.call(event) };
  if (typeof given !== 'object' || !('state$' in given)) {
    throw failure('INVALID', "The factory must give a function, a Service or an actor's address.");
  }
  const actor = given as Addr<{ handle(event: SocketEvent): unknown }>;
  return {
    run: (event) => actor.ask('handle', event),
    lifetime$: actor.state$,
    hasFailed: () => actor.hasFailed,
    isClosedError: (error) =>
      error instanceof ActorwireError && error.code === 'CLOSED' && actor.state.startsWith('stop'),
    async stop(timeout) {
      if (!(await actor.stop({ drain: true, timeout }))) await actor.terminate();
    },
  };
}

/** What a call needs from its connection. */
export interface CallOwner {
  readonly writer: Writer;
  /** The answer is a stream, so the next event need not wait for its end. */
  streaming(call: HandlerCall): void;
  ended(call: HandlerCall): void;
  failed(error: unknown, event: SocketEvent): void;
}

/** The handling of one event, from the call to the end of its answer. */
export class HandlerCall implements Sink<unknown> {
  #cancel: Cancel | undefined;
  closed = false;

  constructor(
    private readonly event: SocketEvent,
    private readonly owner: CallOwner,
  ) {}

  start({ run }: Handler): void {
    this.#cancel = runHandler(run, this.event, this);
    if (this.closed) this.#cancel?.();
  }

  streaming(): void {
    this.owner.streaming(this);
  }

  next(value: unknown): Promise<void> | void {
    const { writer } = this.owner;
    if (this.closed) return;
    try {
      const writable =
        value === undefined || !writer.sender.isOpen ? undefined : writer.write(value);
      // A reply that comes over a network does not say beforehand that it is a stream.
      this.streaming();
      return writable;
    } catch (error) {
      // If the peer was too slow, the writer has closed the socket and reported that already.
      if (writer.sender.isOpen) this.owner.failed(error, this.event);
      this.cancel();
    }
  }

  error(error: unknown): void {
    if (this.closed) return;
    this.owner.failed(error, this.event);
    this.complete();
  }

  complete(): void {
    this.closed = true;
    this.owner.ended(this);
  }

  cancel(): void {
    if (this.closed) return;
    this.complete();
    this.#cancel?.();
  }
}
