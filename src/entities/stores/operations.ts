/* What every operation on a store needs: it settles, and any text becomes a key that a store can hold. */
import { startDeadline } from '../../core/clock.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { isRefusal, outcomeUnknown, refusal, unavailable } from '../errors.js';
import type { EntityKey } from './store.js';

// Longer than the built-in stores wait, since they know better whether a write may have been made.
const TIMEOUT = 8000;

export function keyOf(name: string, id: string): EntityKey {
  return { name: escapeText(name), id: escapeText(id) };
}

/**
 * Postgres refuses NUL, and UTF-8 has no form for half a surrogate pair, so two ids could become
 * one. JSON's escapes avoid both, and leave ordinary text as it is.
 */
export function escapeText(text: string): string {
  return JSON.stringify(text).slice(1, -1);
}

export function unescapeText(text: string): string {
  return JSON.parse(`"${text}"`) as string;
}

export function atLeast<T>(count: number, results: readonly T[]): T[] {
  if (results?.length >= count) return [...results];
  throw failure('OUTCOME_UNKNOWN', 'The store gave fewer results than it was asked for.');
}

/**
 * Rejects with `UNAVAILABLE`, a refusal, or for a write that may be made `OUTCOME_UNKNOWN`.
 * @param kind - A close does not wait long for a `chore`, so its deadline keeps no process alive.
 */
export function attempt<T>(
  operation: () => Promise<T>,
  kind: 'read' | 'write' | 'chore' = 'read',
): Promise<T> {
  return new Promise((resolve, reject) => {
    const fail = (cause: unknown, mayBeMade: boolean): void => {
      if (isRefusal(cause)) reject(refusal(cause));
      else reject(kind === 'write' && mayBeMade ? outcomeUnknown(cause) : unavailable(cause));
    };
    const cancelDeadline = startDeadline(
      TIMEOUT,
      () => fail(new Error(`The store did not answer within ${TIMEOUT} ms.`), true),
      kind === 'chore',
    );
    void operation()
      .then(resolve, (cause: unknown) =>
        fail(cause, cause instanceof ActorwireError && cause.code === 'OUTCOME_UNKNOWN'),
      )
      .then(cancelDeadline);
  });
}
