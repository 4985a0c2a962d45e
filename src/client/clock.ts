import { now as monotonicNow, wallTime } from '../core/env.js';

// The date may be adjusted by this much without counting as sleep.
const MAX_DRIFT = 500;

let lastOffset: number | undefined;
let slept = 0;

/**
 * Milliseconds on a clock that never goes back, and that goes on while the machine sleeps.
 * `performance.now()` stands still then on most systems, so a leap of the date is added to it.
 */
export function now(): number {
  const time = monotonicNow();
  const offset = wallTime() - time;
  const leap = offset - (lastOffset ?? offset);
  if (leap > MAX_DRIFT) slept += leap;
  lastOffset = offset;
  return time + slept;
}
