/*
 * Time for objects that outlive a test's fake clock. Such an object must neither compare the times of
 * two clocks nor wait for a timer that will never fire.
 */
import { captureContext } from './async-context.js';
import { macrotask, markClock, now, startTimer } from './env.js';
import type { Cancel } from './sink.js';

let wasSwapped: (() => boolean) | undefined;
let offset = 0;
let latest = 0;

/** As `now`, but on another clock it carries on from the last reading. */
export function steadyNow(): number {
  const reading = now();
  if (wasSwapped?.() !== false || reading + offset < latest) {
    wasSwapped = markClock();
    // A whole offset keeps the times of a fake clock exact.
    offset = Math.ceil(latest - reading);
  }
  return (latest = reading + offset);
}

/** Gives a function that runs `onChange` if the clock was swapped since that function last ran. */
export function clockFollower(onChange: () => void): () => void {
  let hasChanged = markClock();
  return () => {
    if (!hasChanged()) return;
    hasChanged = markClock();
    onChange();
  };
}

/**
 * As `startTimer`, for giving up on an answer from outside the process. If it was this process that
 * stalled, the answer is waiting already, so `giveUp` runs one macrotask late to let it be read.
 */
export function startDeadline(delay: number, giveUp: () => void, isBackground = false): Cancel {
  let isPending = true;
  const cancel = startTimer(delay, () => macrotask(() => isPending && giveUp()), isBackground);
  return () => {
    isPending = false;
    cancel();
  };
}

/** Resolves after `delay`, or as soon as `signal` is aborted. */
export function sleep(delay: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const wake = (): void => {
      cancel();
      signal?.removeEventListener('abort', wake);
      resolve();
    };
    const cancel = startTimer(delay, wake);
    signal?.addEventListener('abort', wake);
  });
}

/** Waits for `work`, but no longer than `timeout`. Gives whether it finished. */
export function within(timeout: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const cancelTimer = startTimer(timeout, () => resolve(false));
    void work.then(() => resolve(true), reject).then(cancelTimer);
  });
}

/** The pending timers of one object, which can be moved to the current clock. */
export class Timers {
  readonly #restarts = new Set<() => void>();
  readonly followClock = clockFollower(() => this.#restarts.forEach((restart) => restart()));

  /** Runs `task` after `delay`, in the caller's async context. */
  start(delay: number, task: () => void): Cancel {
    this.followClock();
    const context = captureContext();
    const due = steadyNow() + delay;
    const fire = (): void => {
      cancel();
      context.runInAsyncScope(task);
    };
    // The timer on the earlier clock is kept too, since a fake clock may be removed again.
    const cancels = [startTimer(delay, fire)];
    const restart = (): void => void cancels.push(startTimer(Math.max(due - steadyNow(), 0), fire));
    const cancel = (): void => {
      this.#restarts.delete(restart);
      for (const cancelTimer of cancels) cancelTimer();
    };
    this.#restarts.add(restart);
    return cancel;
  }
}
