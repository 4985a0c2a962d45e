/* Guards around users' callbacks, which may throw, or be async where they should not. */
import { detachedContext } from '../core/async-context.js';
import { failure, logError } from '../core/errors.js';
import { isStrayPromise } from '../core/stray-promise.js';

/** Runs a user's listener. What it throws or rejects with is logged. */
export function notify(listener: () => unknown): void {
  try {
    logRejection(listener());
  } catch (error) {
    logError(error);
  }
}

/** As {@link notify}, for news of a whole service. It is kept out of the context of the call that caused it. */
export function notifyDetached(listener: () => unknown): void {
  detachedContext().runInAsyncScope(notify, undefined, listener);
}

/** Passes on what a user's function returned. A rejection that nobody awaits would end the process. */
export function logRejection<Result>(result: Result): Result {
  if (result instanceof Promise) result.catch(logError);
  return result;
}

/** Throws if a callback returned a promise, which is truthy and would say yes to everything. */
export function notPromise<Result>(callback: string, result: Result): Result {
  if (!isStrayPromise(result)) return result;
  throw failure('INVALID', `${callback} must decide at once, but returned a promise.`);
}
