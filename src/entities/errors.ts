/* A client may see UNAVAILABLE and OUTCOME_UNKNOWN, so only their `cause` names any internals. */
import { ActorwireError, failure } from '../core/errors.js';
import { quote, reasonOf } from '../core/text.js';

/** The call took no effect, since the store or the entity's owner could not be reached. */
export function unavailable(cause: unknown): ActorwireError {
  const message = 'The entity is unavailable, and the call took no effect. Try again later.';
  return new ActorwireError('UNAVAILABLE', message, { cause });
}

export function isUnavailable(error: unknown): boolean {
  return error instanceof ActorwireError && error.code === 'UNAVAILABLE';
}

export function outcomeUnknown(cause: unknown): ActorwireError {
  if (cause instanceof ActorwireError && cause.code === 'OUTCOME_UNKNOWN' && cause.expose)
    return cause;
  const message = 'The call was cut short, and it may or may not have taken effect.';
  return new ActorwireError('OUTCOME_UNKNOWN', message, { cause });
}

/** The store works, but will not take an entity's data, or has no room for it. */
export function refusal(error: ActorwireError): ActorwireError {
  return failure(
    error.code,
    `The store refused an entity: ${reasonOf(error)}`,
    error.cause ?? error,
  );
}

export function isRefusal(error: unknown): error is ActorwireError {
  return error instanceof ActorwireError && /^(INVALID|TOO_LARGE|OVERLOADED)$/.test(error.code);
}

export function takeover(): { readonly kind: 'takeover'; readonly error: ActorwireError } {
  const cause = new Error('Another process changed the entity, or took it over.');
  return { kind: 'takeover', error: unavailable(cause) };
}

export function closed(name: string): ActorwireError {
  return failure('CLOSED', `The entities of ${quote(name)} were closed, and take no more calls.`);
}
