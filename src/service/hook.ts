import { logError } from '../core/errors.js';

/** Runs a user's listener. What it throws or rejects with is logged. */
export function notify(listener: () => unknown): void {
  try {
    logRejection(listener());
  } catch (error) {
    logError(error);
  }
}

/** For what a user's function returned: a rejection that nobody awaits would end the process. */
export function logRejection<Result>(result: Result): Result {
  if (result instanceof Promise) result.catch(logError);
  return result;
}
