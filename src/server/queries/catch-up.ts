import type { Cancel } from '../../core/sink.js';
import { lookAt } from './dependencies.js';
import type { RunningQuery } from './running-query.js';

/**
 * Looks for changes now, and calls `onEach` for every query once it has all that was committed before
 * this call, or has failed. It never calls back before it returns.
 */
export function catchUp(
  queries: readonly RunningQuery[],
  isUrgent: boolean,
  onEach: (index: number) => void,
): Cancel {
  const waits: (Cancel | undefined)[] = [];
  let isCancelled = false;
  // Each query waits for its own databases only, so that one that is down holds up no other.
  const looks = new Map<unknown, Promise<void>>();
  queries.forEach((query, index) => {
    const own = [...query.feeds].map((feed) => {
      if (!looks.has(feed)) looks.set(feed, lookAt([feed]));
      return looks.get(feed);
    });
    void Promise.all(own).then(() => {
      if (!isCancelled) waits.push(query.whenCurrent(isUrgent, () => onEach(index)));
    });
  });
  return () => {
    isCancelled = true;
    for (const cancel of waits) cancel?.();
  };
}
