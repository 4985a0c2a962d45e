import { logError } from './errors.js';

/**
 * Whether a value is a promise of any kind, such as the `Reply` of an `ask` or an ORM's query. The
 * caller is about to refuse it, so a rejection is logged here and cannot end the process.
 */
export function isStrayPromise(value: unknown): boolean {
  // Other thenables are left alone, since `then` would start a lazy query.
  if (value instanceof Promise) value.catch(logError);
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}
