const STALLED_AFTER = 20_000;

/** Fails the run unless `actual` is `expected`. */
export function check(what, actual, expected) {
  if (actual !== expected) throw new Error(`${what}: expected ${expected}, got ${actual}.`);
}

/** Ends this process, and so fails the run. For errors that reach a listener, not a caller. */
export function crash(error) {
  console.error(error);
  process.exit(1);
}

/** Counts what arrives, for one waiter at a time. */
export class Tally {
  count = 0;
  #goal = -1;
  #reached;

  add() {
    if (++this.count === this.#goal) this.#reached();
  }

  /** Waits for exactly `goal` in all. Fails if more arrive, or if they stop coming. */
  async reach(goal) {
    let watchdog;
    if (this.count < goal) {
      await new Promise((resolve) => {
        this.#goal = goal;
        this.#reached = resolve;
        let seen = this.count;
        const look = () => (seen === this.count ? resolve() : (seen = this.count));
        watchdog = setInterval(look, STALLED_AFTER);
      });
      clearInterval(watchdog);
    }
    check('Arrivals', this.count, goal);
  }
}
