/* What users pass to make a system, and to spawn and stop actors. */
import type { BackoffOptions } from '../core/backoff.js';

/** How to run an actor. */
export interface SpawnOptions<A> {
  /**
   * Names the actor in errors and in `inspect`. It need not be unique.
   * @default the name of its class
   */
  readonly name?: string | undefined;
  /** Lets `system.lookup` find the actor until it stops. */
  readonly key?: ActorKey<A> | undefined;
  /**
   * How much queued mail makes `trySend` refuse and `service` not ready.
   * @default 1024
   */
  readonly capacity?: number | undefined;
  /**
   * How long an ask may wait for its turn. It does not limit the handler.
   * @default the system's `askTimeout`
   */
  readonly askTimeout?: number | undefined;
  /**
   * What follows an error in a handler, a timer or a stream.
   * @default 'resume'
   */
  readonly supervision?: SupervisionDirective | SupervisionOptions | undefined;
}

/** A typed name under which an actor or a pool can be found. Keys are compared by identity. */
export interface ActorKey<A> {
  /** Names the key in error messages. */
  readonly name: string;
  /** This field only carries the type. It is never set. */
  readonly '~actor'?: (actor: A) => A;
}

/** Makes a key to pass to `spawn` and `lookup`. */
export function defineKey<A>(name: string): ActorKey<A> {
  return { name };
}

/**
 * What follows an error: `resume` with the next message, `restart` a fresh instance, `stop`, or
 * `escalate`, which stops the actor and hands the error to its parent's supervision.
 */
export type SupervisionDirective = 'resume' | 'restart' | 'stop' | 'escalate';

/** How an actor recovers from its own errors. */
export interface SupervisionOptions {
  /** One directive, or a function that picks one for each error. */
  readonly strategy: SupervisionDirective | ((error: unknown) => SupervisionDirective);
  /**
   * The actor stops once it would restart more often than this in one `period`.
   * @default 10
   */
  readonly maxRestarts?: number | undefined;
  /**
   * The time that `maxRestarts` and the backoff look back over.
   * @default 60_000
   */
  readonly period?: number | undefined;
  /**
   * The wait before a restart.
   * @default { initial: 20, max: 5000 }
   */
  readonly backoff?: BackoffOptions | undefined;
}

/** How to stop an actor. */
export interface StopOptions {
  /**
   * Handle the mail that is queued now before stopping. Otherwise it becomes dead letters.
   * @default false
   */
  readonly drain?: boolean | undefined;
  /**
   * How long handlers and hooks may take before the actor is terminated without them.
   * @default 30_000
   */
  readonly timeout?: number | undefined;
}

export const STOP_TIMEOUT = 30_000;

/** Defaults for the actors of a system. */
export interface ActorSystemOptions {
  /**
   * How long an ask may wait for its turn. `Infinity` waits for good.
   * @default 10_000
   */
  readonly askTimeout?: number | undefined;
}

/** How to shut a system down. */
export interface ShutdownOptions {
  /**
   * How long queued mail and hooks may take before what is left is terminated.
   * @default 5000
   */
  readonly timeout?: number | undefined;
}
