import { Timers, steadyNow } from '../core/clock.js';
import { Reply } from '../core/reply.js';
import type { Cancel } from '../core/sink.js';
import { answerReady, CHECK, type Readiness } from './readiness.js';

/** Readiness that returns after a time. It holds a timer only while someone waits. */
export class Cooldown implements Readiness {
  /** When it ends, by {@link steadyNow}. */
  until = -Infinity;
  readonly #timers = new Timers();

  begin(length: number): void {
    this.until = steadyNow() + length;
  }

  get isReady(): boolean {
    return steadyNow() >= this.until;
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      let cancelTimer: Cancel | undefined;
      const wait = (): void => {
        const { until } = this;
        const left = until - steadyNow();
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
