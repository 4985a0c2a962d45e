import { isList, isUnreadable, sizeOf, type Batch, type Entry } from './entry.js';
import { isRetirement, type Page, type Slot } from './state-store.js';
import { SMALL_BATCH, Subscription, type FeedOutput } from './subscription.js';

/** A subscription to states. It catches up with a snapshot, or with the keys that have changed. */
export class StateSubscription extends Subscription {
  readonly isKeyed = true;
  /** The client holds each broadcast state above this number just as the server has it. */
  #basesAfter = Infinity;
  /** The states that the last catch-up sent early, which the next one must not repeat. */
  #sentEarly: Set<Entry> | undefined;
  /** The version of a list that was sent last, so that a client that skips some still gets only the difference. */
  #list: Entry | undefined;

  startAt(seq: number): void {
    this.since = seq;
    this.resumeAt(seq, false);
  }

  override resumeAt(seq: number, hasSnapshot: boolean): void {
    super.resumeAt(seq, hasSnapshot);
    this.#basesAfter = seq;
    this.#sentEarly = this.#list = undefined;
  }

  /** Finds the states that were sent to this peer on another node. Gives false if some may be lost. */
  recallDirectStates(): boolean {
    if (!this.direct) return true;
    this.journal.recallStates(this.direct);
    return this.direct.evictedUpTo <= this.handledUpTo;
  }

  override sendEntry(output: FeedOutput, entry: Entry, inOrder: boolean): number {
    if (entry.except === this.feed.peerId || entry.to !== undefined) {
      this.#basesAfter = Math.max(this.#basesAfter, entry.seq);
    }
    return super.sendEntry(output, entry, inOrder);
  }

  protected override write(output: FeedOutput, entry: Entry, inOrder: boolean): void {
    output.entry(entry, this.address, inOrder, this.#list);
    this.#noteSent(entry);
  }

  protected override share(output: FeedOutput, batch: Batch): boolean {
    if (!output.take(batch, this.address, batch.oldestReplaced > this.#basesAfter)) return false;
    if (this.direct && batch.entries[0]?.to !== undefined) this.#basesAfter = batch.lastSeq;
    this.#noteSent(batch.entries.at(-1));
    return true;
  }

  /** Each state is read when its turn comes, so it may be newer than the head that this began at. */
  protected *catchUpSteps(output: FeedOutput): Generator<number> {
    const { head } = this.journal;
    const sentEarly = this.#sentEarly;
    const needsSnapshot = !this.synced || this.audience.retirementsEvictedUpTo > this.handledUpTo;
    let unsent = this.unsent;
    this.unsent = 0;
    this.#sentEarly = undefined;
    if (needsSnapshot) {
      yield* this.#snapshot(output, head);
    } else {
      for (const slot of this.#changedSlots()) {
        const entry = this.#newest(slot.entry);
        unsent--;
        if (entry && !sentEarly?.has(entry) && this.#admit(entry, head)) {
          yield this.sendEntry(output, entry, false);
        }
      }
      this.feed.counters.skipped += Math.max(unsent, 0);
    }
    this.handledUpTo = needsSnapshot ? head : Math.max(this.handledUpTo, head);
  }

  *#snapshot(output: FeedOutput, head: number): Generator<number> {
    const { address, audience, direct } = this;
    this.synced = false;
    this.#basesAfter = -1;
    this.#list = undefined;
    output.notice({ t: 'snapshot', ...address });
    for (const page of [...(audience.states?.pages ?? []), ...(direct?.states?.pages ?? [])]) {
      if (this.#sharePage(output, page, head)) {
        yield page.size;
        continue;
      }
      for (const slot of [...page.slots]) {
        const { entry } = slot;
        if (entry.json === undefined || this.#newest(entry) !== entry) continue;
        if (!this.#admit(entry, head)) continue;
        // A snapshot also holds the states that left this peer out, or the client would drop the key.
        if (entry.to !== undefined) this.#basesAfter = Math.max(this.#basesAfter, entry.seq);
        this.write(output, entry, false);
        yield sizeOf(entry);
      }
    }
    output.notice({ t: 'synced', ...address });
    this.synced = true;
    // The gap follows `synced`, so that the client asks its next node for a snapshot again.
    if (audience.states?.unreadable) output.notice({ t: 'gap', reason: 'invalid', of: [address] });
  }

  #sharePage(output: FeedOutput, page: Page, head: number): boolean {
    const hasOwnStates = this.direct?.states?.isEmpty === false;
    const isSameForAll =
      this.audience.shares(this.address) && !hasOwnStates && this.until === Infinity;
    if (!isSameForAll || page.size < SMALL_BATCH) return false;
    const batch = page.batchFor(this.address);
    if (!output.take(batch, this.address, false)) return false;
    this.#noteSent(batch.entries.at(-1));
    if (this.hasNewsAfter(head)) for (const entry of batch.entries) this.#admit(entry, head);
    return true;
  }

  #noteSent(entry: Entry | undefined): void {
    this.#list = entry && isList(entry) ? entry : undefined;
  }

  #changedSlots(): Slot[] {
    const slots = this.audience.states?.changedAfter(this.handledUpTo) ?? [];
    const own = this.direct?.states?.changedAfter(this.handledUpTo) ?? [];
    if (own.length === 0) return slots;
    const ownKeys = new Set(own.map(({ entry }) => entry.key));
    return [...slots.filter(({ entry }) => !ownKeys.has(entry.key)), ...own];
  }

  /** The newer of a key's broadcast state and the one that was sent to this peer alone. */
  #newest(entry: Entry): Entry | undefined {
    const key = entry.key as string;
    const broadcast = this.audience.states?.get(key);
    const own = this.direct?.states?.get(key);
    const newest = own && own.seq >= (broadcast?.seq ?? 0) ? own : broadcast;
    // A retirement may have been evicted since the catch-up began, and must still be sent.
    return newest ?? (isRetirement(entry) ? entry : undefined);
  }

  /** Whether a catch-up that began at `head` may send this state. If so, it counts as sent. */
  #admit(entry: Entry, head: number): boolean {
    if (entry.seq > this.until) return false;
    if (entry.seq > head && !isUnreadable(entry)) (this.#sentEarly ??= new Set()).add(entry);
    return true;
  }
}
