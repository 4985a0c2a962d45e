import { macrotask } from '../../core/event-loop.js';
import type { Journal } from './journal.js';

/** A connection with something to write. */
export interface Flushable {
  isDirty: boolean;
  flush(now: number): void;
}

// A write costs about the same for one message as for twenty. So after writing to a crowd, the hub
// rests in proportion to the time that took, and what is broadcast meanwhile shares the next write.
const CROWD = 100;
const REST_FACTOR = 4;
const MAX_REST = 100;

/** Gathers a turn of the event loop, so that each socket gets all of it in one write. */
export class Hub {
  #dirty: Flushable[] = [];
  #isScheduled = false;
  #rest: NodeJS.Timeout | undefined;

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
    macrotask(this.flush);
  }

  close(): void {
    clearTimeout(this.#rest);
  }

  readonly flush = (): void => {
    const { journal } = this;
    const now = performance.now();
    const isFanningOut = !this.#rest && journal.distributed !== journal.head;
    journal.age(now);
    if (isFanningOut) journal.distribute();
    const links = this.#dirty;
    this.#dirty = [];
    this.#isScheduled = false;
    for (const link of links) {
      link.isDirty = false;
      link.flush(now);
    }
    if (!isFanningOut) return;
    journal.trim();
    if (links.length >= CROWD) this.#restAfter(performance.now() - now);
  };

  #restAfter(busyTime: number): void {
    this.#rest = setTimeout(
      () => {
        this.#rest = undefined;
        this.schedule();
      },
      Math.min(busyTime * REST_FACTOR, MAX_REST),
    );
  }
}
