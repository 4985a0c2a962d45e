/*
 * One loop runs all actors, from a microtask. Each takes some steps in a row and then goes to the
 * back of the list. When the time slice is spent, the loop waits for the event loop to turn.
 */
import { microtask } from '../../core/env.js';
import { logError } from '../../core/errors.js';
import { ListNode, LinkedList } from '../../core/linked-list.js';
import { onNextSlice, sliceIsSpent } from '../../core/time-slice.js';

// This many steps keep an actor's state in the CPU's cache, and are still fair to the other actors.
const STEPS_IN_A_ROW = 64;

const awake = /* @__PURE__ */ new LinkedList<Scheduled>();
let running = false;

/** Something that the scheduler runs. Its steps begin only after whoever woke it has returned. */
export abstract class Scheduled extends ListNode {
  isAwake = false;

  /** Does one piece of work, and returns false if there was none. It must not throw. */
  abstract step(): boolean;

  /** Is called when its steps are so slow that one row of them fills a whole time slice. */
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

/** @param resumedAt - How many steps in a row the first in the list had taken when the last slice ended. */
function run(resumedAt: number | void): void {
  let steps = resumedAt ?? 0;
  for (let next; (next = awake.first); steps = resumedAt = 0) {
    do {
      if (sliceIsSpent()) {
        // One slice may end during any row of steps. A second ends in the same row only if they are slow.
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
