import { markClock, startTimer } from '../core/env.js';

// A tab in the background draws no frames, and a test's DOM may have none. A timer then stands in.
const BACKGROUND_DELAY = 1000;
const FRAME_DELAY = 16;

const due = /* @__PURE__ */ new Set<() => void>();
/** A frame that was requested of a fake clock never comes once that clock is removed. */
let wasClockSwapped: (() => boolean) | undefined;

/** Runs `task` before the next frame is drawn, once however often it is asked for. */
export function beforeNextFrame(task: () => void): void {
  if (due.size === 0 || wasClockSwapped?.()) requestFrame();
  due.add(task);
}

function requestFrame(): void {
  wasClockSwapped = markClock();
  const hasFrames = typeof requestAnimationFrame === 'function';
  let hasRun = false;
  const run = (): void => {
    if (hasRun) return;
    hasRun = true;
    cancelTimer();
    const tasks = [...due];
    due.clear();
    for (const task of tasks) task();
  };
  const cancelTimer = startTimer(hasFrames ? BACKGROUND_DELAY : FRAME_DELAY, run);
  if (hasFrames) requestAnimationFrame(run);
}
