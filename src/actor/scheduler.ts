import { logError } from '../core/errors.js';
import { microtask } from '../core/event-loop.js';
import { ListNode, LinkedList } from '../core/linked-list.js';
import { onNextSlice, sliceIsSpent } from '../core/time-slice.js';

// Enough turns in a row to keep an actor's state in the cache, few enough to be fair to the rest.
const STEPS_IN_A_ROW = 64;

const awake = /* @__PURE__ */ new LinkedList<Scheduled>();
let running = false;

/** Takes steps after whoever woke it has returned, in turn with all others, and never for long. */
export abstract class Scheduled extends ListNode {
  isAwake = false;

  /** Does one piece of work, and returns false if there was none. It must not throw. */
  abstract step(): boolean;

  /** Its steps are so slow that a few of them fill a slice of time. */
  abstract lags(): void;

  wake(): void {
    if (this.isAwake) return;
    this.isAwake = true;
    awake.push(this);
    if (running) return;
    running = true;
    microtask(run);
  }
}

/** @param resumedAt - How many steps in a row the first in line had taken when the last slice ended. */
function run(resumedAt: number | void): void {
  let steps = resumedAt ?? 0;
  for (let next; (next = awake.first); steps = resumedAt = 0) {
    do {
      if (sliceIsSpent()) {
        // A slice may end in any row of steps, but only slow ones see two slices end.
        if (resumedAt && steps > resumedAt) next.lags();
        return resumeAt(steps);
      }
      try {
        next.isAwake = next.step();
      } catch (error) {
        // All actors share this loop, so not even a fault may end it.
        logError(error);
        next.isAwake = false;
      }
    } while (next.isAwake && ++steps < STEPS_IN_A_ROW);
    awake.remove(next);
    if (next.isAwake) awake.push(next);
  }
  running = false;
}

function resumeAt(steps: number): void {
  onNextSlice(() => run(steps));
}
