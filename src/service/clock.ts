/*
 * Time for layers. A test may install or remove a fake clock while a service lives on, and the
 * service must then neither compare the times of two clocks nor wait for a timer that will never fire.
 */
import { captureContext } from '../core/async-context.js';
import { startTimer } from '../core/event-loop.js';
import { Reply } from '../core/reply.js';
import type { Cancel } from '../core/sink.js';
import { answerReady, CHECK, type Readiness } from './readiness.js';

let source: unknown;
let offset = 0;
let latest = 0;

/** As `performance.now`, but on another clock it carries on from the last reading. */
export function now(): number {
  const clock = performance;
  const reading = clock.now();
  if (clock.now !== source || reading + offset < latest) {
    source = clock.now;
    // A whole offset keeps the times of a fake clock exact.
    offset = Math.ceil(latest - reading);
  }
  return (latest = reading + offset);
}

/** Gives a function that runs `onChange` if the clock was swapped since that function last ran. */
export function clockFollower(onChange: () => void): () => void {
  let clock = setTimeout;
  return () => {
    if (clock === setTimeout) return;
    clock = setTimeout;
    onChange();
  };
}

/** The pending timers of one layer, which can be moved to the current clock. */
export class Timers {
  readonly #restarts = new Set<() => void>();
  readonly followClock = clockFollower(() => this.#restarts.forEach((restart) => restart()));

  /** Runs `task` after `delay`, in the caller's async context. */
  start(delay: number, task: () => void): Cancel {
    this.followClock();
    const context = captureContext();
    const due = now() + delay;
    const fire = (): void => {
      cancel();
      context.runInAsyncScope(task);
    };
    // The timer on the earlier clock is kept too, since a fake clock may be removed again.
    const cancels = [startTimer(delay, fire)];
    const restart = (): void => void cancels.push(startTimer(Math.max(due - now(), 0), fire));
    const cancel = (): void => {
      this.#restarts.delete(restart);
      for (const cancelTimer of cancels) cancelTimer();
    };
    this.#restarts.add(restart);
    return cancel;
  }
}

/** Readiness that returns after a time. It holds a timer only while someone waits. */
export class Cooldown implements Readiness {
  /** When it ends, by {@link now}. */
  until = -Infinity;
  readonly #timers = new Timers();

  begin(length: number): void {
    this.until = now() + length;
  }

  get isReady(): boolean {
    return now() >= this.until;
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      let cancelTimer: Cancel | undefined;
      const wait = (): void => {
        const { until } = this;
        const left = until - now();
        if (left <= 0) return answerReady(sink);
        cancelTimer = this.#timers.start(Math.ceil(left), () => {
          // A timer may fire a little early by `now`, so its firing ends the cooldown.
          if (this.until === until) this.until = -Infinity;
          wait();
        });
      };
      wait();
      return () => cancelTimer?.();
    });
  }

  [CHECK](): undefined {
    this.#timers.followClock();
    return undefined;
  }
}
