/*
 * Work that chains through microtasks never lets timers or sockets run. Such work asks here before
 * each step, and all of it shares one slice of time per turn of the event loop.
 */
import { captureContext } from './async-context.js';
import { macrotask, now } from './env.js';

/** The length of a slice, in milliseconds. */
const SLICE = 8;
/** The most steps between two readings of the clock. */
const MAX_STRIDE = 32;
// A fake clock stands still, so a slice also ends after this many readings of the clock.
const MAX_READINGS = 20_000;

let startedAt: number | undefined;
let checkedAt = 0;
let readings = 0;
// Reading the clock costs as much as a small step, so quick steps read it only every so often.
let stride = 1;
let stepsToCheck = 0;
let waiting: (() => void)[] = [];

/** Counts one step, and says whether it should wait for {@link onNextSlice} instead. */
export function sliceIsSpent(): boolean {
  if (--stepsToCheck > 0) return false;
  const time = now();
  if (startedAt === undefined) {
    startedAt = time;
    macrotask(endSlice);
  }
  if (time - startedAt >= SLICE || ++readings > MAX_READINGS) return true;
  stride = time - checkedAt < 1 ? Math.min(stride * 2, MAX_STRIDE) : 1;
  stepsToCheck = stride;
  checkedAt = time;
  return false;
}

/** Resumes in the caller's async context. Call it only right after {@link sliceIsSpent} returned true. */
export function onNextSlice(resume: () => void): void {
  const context = captureContext();
  waiting.push(() => context.runInAsyncScope(resume));
}

function endSlice(): void {
  startedAt = undefined;
  stepsToCheck = readings = 0;
  stride = 1;
  const resumes = waiting;
  waiting = [];
  for (const resume of resumes) resume();
}
