import { detachedContext } from '../../core/async-context.js';
import { macrotask } from '../../core/env.js';

/** Does one run, and calls `done` once when the run no longer takes a connection. It must not throw. */
export type Run = (done: () => void) => void;

/**
 * Lets a bounded number of queries run at once, in the order in which they came. Those that someone
 * waits for have a lane of their own, and the two lanes take turns, so that neither starves the other.
 */
export class RunQueue {
  readonly #urgent = new Set<Run>();
  readonly #usual = new Set<Run>();
  #free: number;
  #isUrgentsTurn = true;
  #isScheduled = false;

  constructor(limit: number) {
    this.#free = limit;
  }

  /** A run that waits already keeps its place, unless it has become urgent. */
  add(run: Run, isUrgent: boolean): void {
    if (isUrgent) this.#usual.delete(run);
    if (!this.#urgent.has(run)) (isUrgent ? this.#urgent : this.#usual).add(run);
    this.#schedule();
  }

  remove(run: Run): void {
    this.#urgent.delete(run);
    this.#usual.delete(run);
  }

  /** Runs start in a later turn, so that the changes of this turn cost one run. */
  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    macrotask(this.#startRuns);
  }

  readonly #startRuns = (): void => {
    this.#isScheduled = false;
    while (this.#free > 0) {
      const isUrgent = this.#urgent.size > 0 && (this.#isUrgentsTurn || this.#usual.size === 0);
      const [run] = isUrgent ? this.#urgent : this.#usual;
      if (!run) return;
      this.remove(run);
      this.#isUrgentsTurn = !isUrgent;
      this.#free--;
      // A query serves every watcher, so it runs in the async context of none.
      detachedContext().runInAsyncScope(run, undefined, this.#done);
    }
  };

  readonly #done = (): void => {
    this.#free++;
    this.#schedule();
  };
}
