import { captureContext, type AsyncContext } from './async-context.js';
import { macrotask, markClock, now, startTimer } from './env.js';
import { ListNode, LinkedList } from './linked-list.js';
import type { Cancel } from './sink.js';

// A loop counts as tight after this many waits in a row, each begun within this many milliseconds.
const TIGHT_STREAK = 64;
const TIGHT_GAP = 0.1;

export class Deadline<T> extends ListNode {
  constructor(
    readonly subject: T,
    public due: number,
    readonly context: AsyncContext,
  ) {
    super();
  }
}

/**
 * Many waits of one length on one timer. Equal lengths expire in the order they began, so a list
 * does the work of a heap. No timer is left once nothing waits, except that a tight loop of short
 * waits keeps its timer until the event loop turns: setting one costs as much as the rest of a call.
 */
export class Deadlines<T> {
  readonly #waits = new LinkedList<Deadline<T>>();
  readonly #expire: (subject: T) => void;
  #cancelTimer: Cancel | undefined;
  #wasClockSwapped = markClock();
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

  /** @param context - The async context that `expire` runs in. It is the caller's by default. */
  add(subject: T, context: AsyncContext = captureContext()): Deadline<T> {
    const deadline = new Deadline(subject, now() + this.length, context);
    this.#waits.push(deadline);
    const gap = deadline.due - this.#lastDue;
    this.#streak = gap > 0 && gap < TIGHT_GAP ? this.#streak + 1 : 0;
    this.#lastDue = deadline.due;
    if (this.#wasClockSwapped()) this.#restartWaits(deadline.due);
    else if (!this.#cancelTimer) this.#arm(deadline.due, this.length);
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

  /** The times of two clocks cannot be compared, so every wait begins again on the current one. */
  #restartWaits(due: number): void {
    this.#wasClockSwapped = markClock();
    for (let wait = this.#waits.first; wait; wait = wait.nextNode) wait.due = due;
    this.#arm(due, this.length);
  }

  #arm(due: number, delay: number): void {
    this.#disarm();
    if (this.length === Infinity) return;
    this.#cancelTimer = startTimer(Math.min(delay, this.length), () => this.#fire(due));
  }

  #disarm(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  #fire(due: number): void {
    // A timer may fire a little early by `now`, so its firing proves that `due` has come.
    const time = this.#wasClockSwapped() ? due : Math.max(due, now());
    const waits = this.#waits;
    const overdue = [];
    for (let wait = waits.first; wait && wait.due <= time; wait = wait.nextNode) overdue.push(wait);
    // Expire the newest call first. Expiring the oldest would free a permit and start a call that
    // is already overdue.
    for (const wait of overdue.reverse()) {
      if (waits.remove(wait)) wait.context.runInAsyncScope(this.#expire, undefined, wait.subject);
    }
    if (!waits.first) this.#disarm();
    else if (this.#wasClockSwapped()) this.#restartWaits(now() + this.length);
    else this.#arm(waits.first.due, Math.ceil(waits.first.due - time));
  }
}
