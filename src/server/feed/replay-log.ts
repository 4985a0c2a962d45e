import type { Resolved } from '../../core/options.js';
import { Queue } from '../../core/queue.js';
import { sizeOf, type Entry } from './entry.js';

/** How much is kept for clients that are away or behind. The first limit reached applies. */
export interface ReplayOptions {
  /**
   * The messages of all streams and topics, and direct sends, count together.
   * @default 50_000
   */
  readonly maxMessages?: number | undefined;
  /**
   * Counted in characters of JSON.
   * @default 16 MiB
   */
  readonly maxBytes?: number | undefined;
  /**
   * A client that is away for longer also loses its session.
   * @default 120_000
   */
  readonly maxAge?: number | undefined;
}

export type ReplayLimits = Resolved<ReplayOptions>;

/** The most recent entries, in order. Their numbers rise, but need not be consecutive. */
export class ReplayLog {
  readonly #entries = new Queue<Entry>();
  /** The same entries by audience, so that one subscription's are found without a scan. */
  readonly #byAudience = new Map<string, Queue<Entry>>();
  readonly #limits: ReplayLimits;
  bytes = 0;

  constructor(limits: ReplayLimits) {
    this.#limits = limits;
  }

  get size(): number {
    return this.#entries.size;
  }

  push(entry: Entry): void {
    let own = this.#byAudience.get(entry.audienceId);
    if (!own) this.#byAudience.set(entry.audienceId, (own = new Queue()));
    own.push(entry);
    this.#entries.push(entry);
    this.bytes += sizeOf(entry);
  }

  at(index: number): Entry | undefined {
    return this.#entries.at(index);
  }

  /** The index of the first entry that comes after `seq`. */
  indexAfter(seq: number): number {
    return indexAfter(this.#entries, seq);
  }

  /** The first entry for one audience that comes after `seq`. */
  nextFor(audienceId: string, seq: number): Entry | undefined {
    const own = this.#byAudience.get(audienceId);
    return own?.at(indexAfter(own, seq));
  }

  /** Takes the oldest entry out if it is too old. */
  shiftAged(now: number): Entry | undefined {
    const oldest = this.#entries.at(0);
    return oldest && now - oldest.time > this.#limits.maxAge ? this.#shift(oldest) : undefined;
  }

  /** Takes the oldest entry out if the log holds too much. */
  shiftExcess(): Entry | undefined {
    const { maxMessages, maxBytes } = this.#limits;
    const oldest = this.#entries.at(0);
    const isOver = this.#entries.size > maxMessages || this.bytes > maxBytes;
    return oldest && isOver ? this.#shift(oldest) : undefined;
  }

  #shift(oldest: Entry): Entry {
    const own = this.#byAudience.get(oldest.audienceId);
    own?.shift();
    if (own?.size === 0) this.#byAudience.delete(oldest.audienceId);
    this.#entries.shift();
    this.bytes -= sizeOf(oldest);
    return oldest;
  }
}

/** The index of the first item with a higher number than `seq`, in a queue whose numbers rise. */
export function indexAfter(items: Queue<{ readonly seq: number }>, seq: number): number {
  let low = 0;
  let high = items.size;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((items.at(middle)?.seq ?? Infinity) > seq) high = middle;
    else low = middle + 1;
  }
  return low;
}
