import type { Address } from '../../channel/server-frames.js';
import { LinkedList, ListNode } from '../../core/linked-list.js';
import { Batch, isUnreadable, sizeOf, type Entry, type Publication } from './entry.js';

const PAGE_KEYS = 128;
const PAGE_BYTES = 32 * 1024;
// Keeping a state takes about this much memory beside its texts.
const STATE_OVERHEAD = 320;
/** The first state of an audience takes about this much more, for the audience and its store. */
export const STORE_OVERHEAD = 1280;

/** The states that are not retired, over all stores of a journal. */
export interface StateTotals {
  keyCount: number;
  stateBytes: number;
}

export function memoryOf(state: Publication): number {
  // An entry holds its params a second time, in the id of its audience.
  return STATE_OVERHEAD + sizeOf(state) + (state.key?.length ?? 0) + (state.topic?.length ?? 0);
}

/** The place of one key. */
export class Slot extends ListNode {
  constructor(
    public entry: Entry,
    readonly page: Page,
    /** Keys are ranked by when they first appeared. */
    readonly rank: number,
  ) {
    super();
  }
}

/** A part of a snapshot. Its batch is kept until one of its keys changes, so a crowd shares it. */
export class Page {
  readonly slots: Slot[] = [];
  /** The size of its states when they were added. */
  size = 0;
  /** A batch's frames hold an address, so there is one for each that the audience shares. */
  cached: Map<Address, Batch> | undefined;

  batchFor(address: Address): Batch {
    let batch = this.cached?.get(address);
    if (batch) return batch;
    (this.cached ??= new Map()).set(address, (batch = new Batch(true)));
    for (const { entry } of this.slots) if (entry.json !== undefined) batch.push(entry);
    return batch;
  }
}

/**
 * The latest entry of each key of one audience. A retirement stays as its key's entry for as long
 * as it is in the replay log, so that a client that was away can be told of it.
 */
export class StateStore {
  readonly #slots = new Map<string, Slot>();
  /** The slot that changed last is at the end, so recent changes are found without a full scan. */
  readonly #byChange = new LinkedList<Slot>();
  readonly #pages = new Set<Page>();
  #openPage: Page | undefined;
  #ranks = 0;
  /** How many keys hold a state that this node cannot read. */
  unreadable = 0;
  /** How many keys are not retired. */
  size = 0;

  constructor(private readonly totals: StateTotals) {}

  get isEmpty(): boolean {
    return this.#slots.size === 0;
  }

  get pages(): Page[] {
    return [...this.#pages];
  }

  get(key: string): Entry | undefined {
    return this.#slots.get(key)?.entry;
  }

  /** Every key's entry, the one that changed longest ago first. */
  *entries(): Generator<Entry> {
    for (let slot = this.#byChange.first; slot; slot = slot.nextNode) yield slot.entry;
  }

  /** The keys that changed after `seq`. Their order is always the same, so that none waits twice. */
  changedAfter(seq: number): Slot[] {
    const slots = [];
    for (let slot = this.#byChange.last; slot && slot.entry.seq > seq; slot = slot.prevNode) {
      slots.push(slot);
    }
    return slots.sort((a, b) => a.rank - b.rank);
  }

  set(key: string, entry: Entry): void {
    let slot = this.#slots.get(key);
    if (slot) {
      this.#count(slot.entry, -1);
      this.#byChange.remove(slot);
      slot.entry = entry;
    } else {
      this.#slots.set(key, (slot = this.#addSlot(entry)));
    }
    this.#count(entry, 1);
    this.#byChange.push(slot);
    slot.page.cached = undefined;
  }

  delete(key: string): void {
    const slot = this.#slots.get(key);
    if (!slot) return;
    const { page } = slot;
    this.#slots.delete(key);
    this.#byChange.remove(slot);
    this.#count(slot.entry, -1);
    page.slots.splice(page.slots.indexOf(slot), 1);
    page.cached = undefined;
    if (page.slots.length > 0) return;
    this.#pages.delete(page);
    if (page === this.#openPage) this.#openPage = undefined;
  }

  clear(): void {
    for (const key of this.#slots.keys()) this.delete(key);
  }

  #addSlot(entry: Entry): Slot {
    let page = this.#openPage;
    if (!page || page.slots.length >= PAGE_KEYS || page.size >= PAGE_BYTES) {
      this.#pages.add((page = this.#openPage = new Page()));
    }
    const slot = new Slot(entry, page, this.#ranks++);
    page.slots.push(slot);
    page.size += sizeOf(entry);
    return slot;
  }

  #count(entry: Entry, step: 1 | -1): void {
    if (isUnreadable(entry)) this.unreadable += step;
    if (isRetirement(entry)) return;
    const isOnly = this.size === (step > 0 ? 0 : 1);
    this.size += step;
    this.totals.keyCount += step;
    this.totals.stateBytes += step * (memoryOf(entry) + (isOnly ? STORE_OVERHEAD : 0));
  }
}

export function isRetirement(entry: Entry): boolean {
  return entry.key !== undefined && entry.json === undefined && !isUnreadable(entry);
}
