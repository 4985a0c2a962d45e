import { startTimer } from '../core/env.js';

/** Waits for `work`, but no longer than `timeout`. Gives whether it finished. */
export function within(timeout: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const cancelTimer = startTimer(timeout, () => resolve(false));
    work.finally(cancelTimer).then(() => resolve(true), reject);
  });
}
