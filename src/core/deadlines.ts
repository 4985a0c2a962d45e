import { macrotask } from './event-loop.js';
import { ListNode, LinkedList } from './linked-list.js';

// A loop is tight after this many waits in a row, each begun this few milliseconds after the last.
const TIGHT_STREAK = 64;
const TIGHT_GAP = 0.1;

export class Deadline<T> extends ListNode {
  constructor(
    readonly subject: T,
    readonly due: number,
  ) {
    super();
  }
}

/**
 * Many waits of one length on one timer. Equal lengths expire in the order they began, so a line
 * does the work of a heap. No timer is left once nothing waits, except that a tight loop of short
 * waits keeps its timer until the event loop turns: setting one costs as much as the rest of a call.
 */
export class Deadlines<T> {
  readonly #waits = new LinkedList<Deadline<T>>();
  readonly #expire: (subject: T) => void;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #lastDue = 0;
  #streak = 0;
  #lingering = false;

  /** `expire` must not throw. A `length` of `Infinity` never expires. */
  constructor(
    readonly length: number,
    expire: (subject: T) => void,
  ) {
    this.#expire = expire;
  }

  add(subject: T): Deadline<T> {
    const deadline = new Deadline(subject, performance.now() + this.length);
    this.#waits.push(deadline);
    const gap = deadline.due - this.#lastDue;
    this.#streak = gap > 0 && gap < TIGHT_GAP ? this.#streak + 1 : 0;
    this.#lastDue = deadline.due;
    if (this.#timer === undefined && this.length !== Infinity) this.#arm(deadline.due, this.length);
    return deadline;
  }

  /** Harmless after the deadline has expired or was removed. */
  remove(deadline: Deadline<T>): void {
    if (!this.#waits.remove(deadline) || this.#waits.size > 0 || this.#lingering) return;
    if (this.#streak < TIGHT_STREAK) this.#disarm();
    else this.#linger();
  }

  #linger(): void {
    this.#lingering = true;
    macrotask(() => {
      this.#lingering = false;
      this.#streak = 0;
      if (this.#waits.size === 0) this.#disarm();
    });
  }

  #arm(due: number, delay: number): void {
    // Timers may fire a little early by this clock, so the firing itself vouches for `due`.
    this.#timer = setTimeout(() => this.#fire(Math.max(due, performance.now())), delay);
  }

  #disarm(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #fire(now: number): void {
    const waits = this.#waits;
    const due = [];
    for (let wait = waits.first; wait && wait.due <= now; wait = wait.nextNode) due.push(wait);
    // Newest first, or the room that each frees would start the next, which is as late.
    for (const wait of due.reverse()) if (waits.remove(wait)) this.#expire(wait.subject);
    this.#disarm();
    if (waits.first) this.#arm(waits.first.due, Math.ceil(waits.first.due - now));
  }
}
