import { LinkedList, ListNode } from '../../core/linked-list.js';
import { Queue } from '../../core/queue.js';
import { sizeOf, type Entry, type HistoryLimits } from './entry.js';
import { indexAfter } from './replay-log.js';

// Keeping an event takes about this much memory beside its frame.
const OVERHEAD = 96;

class Kept extends ListNode {
  readonly seq: number;

  constructor(
    readonly entry: Entry,
    readonly expiresAt: number,
    readonly history: EventHistory,
  ) {
    super();
    this.seq = entry.seq;
  }
}

/** The bound on all histories of a node together. Past it, the oldest event of any stream goes. */
export class HistoryBudget {
  readonly #events = new LinkedList<Kept>();
  bytes = 0;

  constructor(private readonly maxBytes: number) {}

  add(kept: Kept): void {
    this.#events.push(kept);
    this.bytes += OVERHEAD + sizeOf(kept.entry);
  }

  remove(kept: Kept): void {
    this.#events.remove(kept);
    this.bytes -= OVERHEAD + sizeOf(kept.entry);
  }

  trim(now: number): void {
    for (let oldest; (oldest = this.#events.first);) {
      if (this.bytes <= this.maxBytes && oldest.expiresAt >= now) return;
      oldest.history.evictOldest();
    }
  }
}

/** The last events of one audience, which a newcomer is sent first. */
export class EventHistory {
  readonly #events = new Queue<Kept>();

  constructor(
    private readonly limits: HistoryLimits,
    private readonly budget: HistoryBudget,
    /** The history holds every event of its audience that has a higher number than this. */
    public evictedUpTo: number,
    private readonly onEmpty: () => void,
  ) {}

  get isEmpty(): boolean {
    return this.#events.size === 0;
  }

  /** @param time - When the event was published, by `performance.now()`. */
  push(entry: Entry, time: number): void {
    const kept = new Kept(entry, time + this.limits.maxAge, this);
    this.#events.push(kept);
    this.budget.add(kept);
    if (this.#events.size > this.limits.maxMessages) this.evictOldest();
    this.expire(time);
  }

  expire(now: number): void {
    while ((this.#events.at(0)?.expiresAt ?? Infinity) < now) this.evictOldest();
  }

  /** The events that have a higher number than `seq`, up to the first that takes them past `bytes`. */
  after(seq: number, bytes: number): Entry[] {
    const entries = [];
    let index = indexAfter(this.#events, seq);
    for (let kept; bytes >= 0 && (kept = this.#events.at(index++)); bytes -= sizeOf(kept.entry)) {
      entries.push(kept.entry);
    }
    return entries;
  }

  evictOldest(): void {
    const oldest = this.#events.shift() as Kept;
    this.budget.remove(oldest);
    this.evictedUpTo = oldest.seq;
    if (this.isEmpty) this.onEmpty();
  }

  clear(): void {
    for (let kept; (kept = this.#events.shift());) this.budget.remove(kept);
  }
}
