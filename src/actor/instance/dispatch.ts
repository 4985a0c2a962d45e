import { failure } from '../../core/errors.js';
import { quote } from '../../core/text.js';

// These symbols are registered, so that an actor from the CJS build runs in a system from the ESM build.
/** @internal The key under which an actor object holds its `Instance`. */
export const HOST = /* @__PURE__ */ Symbol.for('actorwire.host');
/** @internal The key of a method that takes any message without a method of its own, as a worker's proxy does. */
export const FORWARD = /* @__PURE__ */ Symbol.for('actorwire.forward');

// Testing with `in` also finds the methods that every object inherits, which are no messages either.
const HOOKS = { started: true, stopping: true, stopped: true };

/** An object of a subclass of `Actor`, as the code that runs it sees it. */
export interface ActorObject {
  /** @internal */
  [HOST]: { readonly context: unknown } | undefined;
}

/** Calls the method that handles `message`. */
export function dispatch(actor: ActorObject, message: string, args: readonly unknown[]): unknown {
  const members = actor as unknown as Record<string | symbol, unknown>;
  const handler = members[message];
  if (typeof handler === 'function' && !(message in HOOKS)) {
    return handler.apply(actor, args);
  }
  const forward = members[FORWARD];
  if (typeof forward === 'function') return forward.call(actor, message, args);
  throw failure('INVALID', `${actor.constructor.name} has no message ${quote(message)}.`);
}

/** Calls a hook, which is protected and so is missing from the actor's type. */
export function callHook(actor: ActorObject, hook: keyof typeof HOOKS): unknown {
  return (actor as unknown as Record<typeof hook, () => unknown>)[hook]();
}
