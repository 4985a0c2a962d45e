/* The protocol between a proxy and its worker. */
import { failure, type ActorwireError } from '../../core/errors.js';
import type { PackedError } from './packed-error.js';
import type { Port } from './port.js';

interface Message {
  readonly message: string;
  readonly args: readonly unknown[];
  /** The sender's span, if the message is traced. */
  readonly carrier?: string | undefined;
}

/** What a proxy asks of its worker. Each is answered as a stream is. */
export type Request =
  | { readonly kind: 'start'; readonly name: string; readonly askTimeout: number }
  | ({ readonly kind: 'ask' } & Message)
  | { readonly kind: 'stop'; readonly mayRefuse: boolean }
  | { readonly kind: 'terminate' };

export type ToWorker =
  | (Request & { readonly id: number })
  | ({ readonly kind: 'tell' } & Message)
  /** `more` says that another {@link BATCH} of values was taken. */
  | { readonly kind: 'cancel' | 'more'; readonly id: number };

export type Answering =
  /** `last` is a value and the end in one, so that a single answer is not taken for a stream. */
  | { readonly kind: 'next' | 'last'; readonly id: number; readonly value: unknown }
  | { readonly kind: 'error'; readonly id: number; readonly error: PackedError }
  | { readonly kind: 'streaming' | 'complete'; readonly id: number };

export type WorkerEvent =
  /** The worker has begun to listen, its mailbox is free again, or its actor has stopped. */
  | { readonly kind: 'ready' | 'free' | 'stopped' }
  /** An error for `errors$`, or one for the actor's supervision. */
  | { readonly kind: 'report' | 'supervise'; readonly error: PackedError }
  | {
      readonly kind: 'deadLetter';
      readonly actor: string;
      readonly message: string;
      readonly args: readonly unknown[];
      readonly error: PackedError;
    };

export type FromWorker = Answering | WorkerEvent;

/** An iterable in a worker runs at most two batches ahead of its consumer. */
export const BATCH = 8;

/** A worker, from the side that started it. */
export interface Thread extends Port {
  onDeath(listener: (cause: unknown) => void): void;
  /** Ends the thread, whatever it is doing. It is harmless when repeated. */
  kill(): unknown;
}

export function send(port: Port, frame: ToWorker | FromWorker): void {
  port.post({ actorwire: frame });
}

export function receive<Frame extends ToWorker | FromWorker>(
  port: Port,
  onFrame: (frame: Frame) => void,
): void {
  port.listen((data) => {
    if (typeof data === 'object' && data && 'actorwire' in data) onFrame(data.actorwire as Frame);
  });
}

export function uncloneable(what: string, cause: unknown): ActorwireError {
  const advice = 'Send only what structuredClone accepts.';
  return failure('INVALID', `${what} cannot cross to another thread. ${advice}`, cause);
}
