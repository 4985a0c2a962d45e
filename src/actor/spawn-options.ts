import type { ActorKey } from './registry.js';
import type { SupervisionDirective, SupervisionOptions } from './supervision.js';

/** How to run an actor. */
export interface SpawnOptions<A> {
  /**
   * Names the actor in errors and in `inspect`. It need not be unique.
   * @default the name of its class
   */
  readonly name?: string;
  /** Lets `system.lookup` find the actor until it stops. */
  readonly key?: ActorKey<A>;
  /**
   * How much queued mail makes `trySend` refuse and `service` not ready.
   * @default 1024
   */
  readonly capacity?: number;
  /**
   * How long an ask may wait for its turn. It does not limit the handler.
   * @default the system's `askTimeout`
   */
  readonly askTimeout?: number;
  /**
   * What follows an error in a handler, a timer or a stream.
   * @default 'resume'
   */
  readonly supervision?: SupervisionDirective | SupervisionOptions;
}
