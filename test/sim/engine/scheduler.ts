/** Something that happens at one virtual time. */
export interface Event {
  readonly time: number;
  readonly order: number;
  /** Cleared to cancel the event. */
  task: (() => void) | undefined;
}

const STEPS_PER_TURN = 512;

/** Virtual time. It runs one event at a time, the earliest first, and those of one time in the order given. */
export class Scheduler {
  readonly #heap: Event[] = [];
  #order = 0;
  #isStopped = false;
  now = 0;
  steps = 0;

  at(time: number, task: () => void): Event {
    const event = { time: Math.max(time, this.now), order: this.#order++, task };
    const heap = this.#heap;
    let index = heap.length;
    for (let parent; index > 0 && isBefore(event, heap[(parent = (index - 1) >> 1)]!);) {
      heap[index] = heap[parent]!;
      index = parent;
    }
    heap[index] = event;
    return event;
  }

  stop(): void {
    this.#isStopped = true;
  }

  /**
   * Runs until it is stopped, and says whether that came within `maxSteps`. Node drains promise jobs and `nextTick` after each
   * immediate, so each event gets an immediate, and all that it causes is over before the next.
   */
  async run(maxSteps: number): Promise<boolean> {
    while (!this.#isStopped && this.steps < maxSteps) {
      for (let i = 0; i < STEPS_PER_TURN; i++) setImmediate(this.#step);
      await new Promise(setImmediate);
    }
    return this.#isStopped;
  }

  readonly #step = (): void => {
    while (!this.#isStopped) {
      const event = this.#take();
      if (!event) return this.stop();
      if (!event.task) continue;
      this.now = event.time;
      this.steps++;
      return event.task();
    }
  };

  #take(): Event | undefined {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop();
    if (!last || last === first) return first;
    let index = 0;
    for (let child; (child = 2 * index + 1) < heap.length; index = child) {
      if (child + 1 < heap.length && isBefore(heap[child + 1]!, heap[child]!)) child++;
      if (!isBefore(heap[child]!, last)) break;
      heap[index] = heap[child]!;
    }
    heap[index] = last;
    return first;
  }
}

function isBefore(a: Event, b: Event): boolean {
  return a.time < b.time || (a.time === b.time && a.order < b.order);
}
