import { Subject, type Observable } from 'rxjs';
import type { Addr } from '../actor/addr.js';
import { ActorwireError, failure } from '../core/errors.js';
import type { Cancel, Sink } from '../core/sink.js';
import { runHandler, type CallContext } from '../core/to-reply.js';
import type { SocketEvent, SocketHandler } from './events.js';
import type { SocketWriter } from './writer.js';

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
  readonly writer: SocketWriter;
  /** The answer is a stream or has given a value, so the next event need not wait for its end. */
  streaming(call: EventCall): void;
  ended(call: EventCall): void;
  failed(error: unknown, event: SocketEvent): void;
}

// A stream that began after the peer had left is taken for endless once it has given this many values.
const MAX_UNHEARD_VALUES = 1000;

/** The handling of one event, from the call to the end of its answer. */
export class EventCall implements Sink<unknown> {
  #cancel: Cancel | undefined;
  /** How many more values the answer may give before its message counts as handled. */
  #valuesAwaited: number;
  closed = false;

  constructor(
    private readonly event: SocketEvent,
    private readonly owner: CallOwner,
  ) {
    const isMessage = 'data' in event;
    this.#valuesAwaited = !isMessage ? 0 : event.sender.isOpen ? 1 : MAX_UNHEARD_VALUES;
  }

  /** Whether cancelling could undo a message, as when the answer is a piped `ask` that still waits. */
  get isHandlingMessage(): boolean {
    return this.#valuesAwaited > 0;
  }

  start({ run }: Handler): void {
    const answerOf: Handler['run'] = (event, context) => {
      const answer = run(event, context);
      // A Subject, piped or not, is fed from elsewhere, so the message is handled by now.
      if (answer instanceof Subject && event.sender.isOpen) this.#valuesAwaited = 0;
      return answer;
    };
    this.#cancel = runHandler(answerOf, this.event, this);
    if (this.closed) this.#cancel?.();
  }

  streaming(): void {
    this.owner.streaming(this);
  }

  next(value: unknown): Promise<void> | void {
    const { writer } = this.owner;
    if (this.closed) return;
    this.#valuesAwaited--;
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
