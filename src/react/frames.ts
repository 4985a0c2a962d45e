import { clockFollower } from '../core/clock.js';
import { startTimer } from '../core/env.js';

// A tab in the background draws no frames, and a test's DOM may have none. A timer then stands in.
const BACKGROUND_DELAY = 1000;
const FRAME_DELAY = 16;

const due = /* @__PURE__ */ new Set<() => void>();
/** A frame that was requested of a fake clock never comes once that clock is removed. */
const followClock = /* @__PURE__ */ clockFollower(requestFrame);
let isUrgent = false;

/** Runs `task` before the next frame is drawn, once however often it is asked for. */
export function beforeNextFrame(task: () => void): void {
  if (isUrgent) return task();
  if (due.size === 0) requestFrame();
  followClock();
  due.add(task);
}

/** Runs what a user has caused. The tasks that it asks for do not wait for a frame. */
export function atOnce(action: () => void): void {
  const wasUrgent = isUrgent;
  isUrgent = true;
  try {
    action();
  } finally {
    isUrgent = wasUrgent;
  }
}

/** Runs the tasks that wait for the next frame, without waiting for it. */
export function runDueTasks(): void {
  const tasks = [...due];
  due.clear();
  for (const task of tasks) task();
}

function requestFrame(): void {
  const hasFrames = typeof requestAnimationFrame === 'function';
  let hasRun = false;
  const run = (): void => {
    if (hasRun) return;
    hasRun = true;
    cancelTimer();
    runDueTasks();
  };
  const cancelTimer = startTimer(hasFrames ? BACKGROUND_DELAY : FRAME_DELAY, run);
  if (hasFrames) requestAnimationFrame(run);
}
