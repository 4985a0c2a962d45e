import { ActorwireError, failure, logError } from '../../core/errors.js';

const CALLERS_FAULTS = ['INVALID', 'TOO_LARGE', 'UNAUTHORIZED'];
const REFUSALS = ['OVERLOADED', 'MAILBOX_FULL', 'UNAVAILABLE'];

/** Whether the request itself was refused, which says nothing of the service's health. */
export function isCallersFault(error: unknown): boolean {
  return error instanceof ActorwireError && CALLERS_FAULTS.includes(error.code);
}

/** Whether the service turned the call away, which says nothing of the request. */
export function isRefusal(error: unknown): boolean {
  return error instanceof ActorwireError && REFUSALS.includes(error.code);
}

/** A promise is truthy, so an async callback would say yes to everything. */
export function decided<Verdict>(callback: string, verdict: Verdict): Verdict {
  if (!(verdict instanceof Promise)) return verdict;
  verdict.catch(logError);
  throw failure('INVALID', `${callback} must decide at once, but returned a promise.`);
}
