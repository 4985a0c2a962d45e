import { Reply } from '../core/reply.js';
import { answerReady, type Readiness } from './readiness.js';

/** Readiness that returns after a time. It holds a timer only while someone waits. */
export class Pause implements Readiness {
  #until = -Infinity;

  begin(length: number): void {
    this.#until = performance.now() + length;
  }

  get isReady(): boolean {
    return performance.now() >= this.#until;
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      let timer: ReturnType<typeof setTimeout> | undefined;
      const check = (): void => {
        const until = this.#until;
        const left = until - performance.now();
        if (left <= 0) return answerReady(sink);
        timer = setTimeout(() => {
          // Timers may fire a little early by this clock, so the firing itself ends the pause.
          if (this.#until === until) this.#until = -Infinity;
          check();
        }, Math.ceil(left));
      };
      check();
      return () => clearTimeout(timer);
    });
  }
}
