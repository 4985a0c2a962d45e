/*
 * Work that chains through microtasks never lets timers or sockets run. Such work asks here before
 * each step, and all of it shares one slice of time per turn of the event loop.
 */
import { macrotask } from './event-loop.js';

const SLICE = 8;
const MAX_STRIDE = 32;

let startedAt: number | undefined;
let checkedAt = 0;
// Reading the clock costs as much as a small step, so quick steps read it only every so often.
let stride = 1;
let stepsToCheck = 0;
let waiting: (() => void)[] = [];

/** Counts one step, and says whether it should wait for {@link onNextSlice} instead. */
export function sliceIsSpent(): boolean {
  if (--stepsToCheck > 0) return false;
  const now = performance.now();
  if (startedAt === undefined) {
    startedAt = now;
    macrotask(endSlice);
  }
  if (now - startedAt >= SLICE) return true;
  stride = now - checkedAt < 1 ? Math.min(stride * 2, MAX_STRIDE) : 1;
  stepsToCheck = stride;
  checkedAt = now;
  return false;
}

/** Only valid right after {@link sliceIsSpent} returned true. */
export function onNextSlice(resume: () => void): void {
  waiting.push(resume);
}

function endSlice(): void {
  startedAt = undefined;
  stepsToCheck = 0;
  stride = 1;
  const resumes = waiting;
  waiting = [];
  for (const resume of resumes) resume();
}
