import { nextTurn } from '../../core/event-loop.js';
import type { Journal } from './journal.js';

/** A connection with something to write. */
export interface Flushable {
  isDirty: boolean;
  flush(now: number): void;
}

/** Gathers a turn of the event loop, so that each socket gets all of it in one write. */
export class Hub {
  #dirty: Flushable[] = [];
  #isScheduled = false;

  constructor(readonly journal: Journal) {}

  wake(link: Flushable): void {
    if (link.isDirty) return;
    link.isDirty = true;
    this.#dirty.push(link);
    this.schedule();
  }

  schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    nextTurn(this.flush);
  }

  readonly flush = (): void => {
    const now = performance.now();
    this.journal.distribute(now);
    const links = this.#dirty;
    this.#dirty = [];
    this.#isScheduled = false;
    for (const link of links) {
      link.isDirty = false;
      link.flush(now);
    }
    this.journal.trim();
  };
}
