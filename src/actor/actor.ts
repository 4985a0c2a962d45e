import { failure } from '../core/errors.js';
import { quote } from '../core/text.js';
import type { ActorContext } from './context.js';

// Registered symbols, so that an actor from the CJS build runs in a system from the ESM build.
/** @internal */
export const HOST = /* @__PURE__ */ Symbol.for('actorwire.host');
/** @internal Takes the messages that an actor has no method for. Stand-ins for workers have it. */
export const FORWARD = /* @__PURE__ */ Symbol.for('actorwire.forward');

/**
 * State that one thing changes at a time. Public methods are the messages. One that returns a
 * promise holds the mailbox; one that returns an Observable or async iterable runs beside other mail.
 * @typeParam Self - The subclass itself, which types `this.ctx.self`.
 */
export abstract class Actor<Self> {
  /** @internal */
  [HOST]: { readonly context: unknown } | undefined = undefined;

  /** This actor's address, timers, streams and children. It is there from `started` on. */
  protected get ctx(): ActorContext<Self> {
    const host = this[HOST];
    if (host) return host.context as ActorContext<Self>;
    throw failure('INVALID', 'this.ctx is not there until the actor is spawned. Use started().');
  }

  /** Runs before the first message, and again after each restart. Mail waits for it. */
  protected started(): void | Promise<void> {}

  /** Runs when a stop is asked for. Return `false` to refuse, unless a parent or shutdown asks. */
  protected stopping(): boolean | void | Promise<boolean | void> {}

  /** Runs last, after timers, streams and children have ended, also before a restart. */
  protected stopped(): void | Promise<void> {}
}

/** An actor of any class. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- `Self` is invariant, so only `any` admits every actor.
export type AnyActor = Actor<any>;

/** @internal Calls the method that handles `message`. */
export function dispatch(actor: AnyActor, message: string, args: readonly unknown[]): unknown {
  const members = actor as unknown as Record<string | symbol, unknown>;
  const handler = members[message];
  if (typeof handler === 'function' && !(message in Actor.prototype)) {
    return handler.apply(actor, args);
  }
  const forward = members[FORWARD];
  if (typeof forward === 'function') return forward.call(actor, message, args);
  throw failure('INVALID', `${actor.constructor.name} has no message ${quote(message)}.`);
}
