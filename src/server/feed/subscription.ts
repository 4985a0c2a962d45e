import type { Address, ServerFrameOf } from '../../channel/server-frames.js';
import type { Audience, AudienceStatus, Member, MemberFeed } from './audience.js';
import { isUnreadable, sizeOf, type Batch, type Entry } from './entry.js';
import type { Journal } from './journal.js';
import { isRetirement, type Page, type Slot } from './state-store.js';

/** A frame about the feed itself. */
export type Notice = ServerFrameOf<'at' | 'gap' | 'snapshot' | 'synced' | 'position' | 'status'>;

/** The connection that a feed writes to. */
export interface FeedOutput {
  /** The client can keep a position for each subscription, so one may lag while the others go on. */
  readonly holdsPositions: boolean;
  /** Whether it can take one more entry. */
  readonly hasRoom: boolean;
  /**
   * Takes a whole batch, or returns false.
   * @param hasBases - The client holds every state that the batch replaces, so changes are enough.
   */
  take(batch: Batch, address: Address, hasBases: boolean): boolean;
  /** @param inOrder - Nothing before the entry is owed, so the client may resume from it. */
  entry(entry: Entry, address: Address, inOrder: boolean): void;
  notice(notice: Notice): void;
  /** States will follow, and they must not queue up in the network. */
  expectStates(): void;
  /** Asks for a call of the feed's `pump`. */
  wake(): void;
}

/** What all feeds of a node have done since it started. */
export interface FeedCounters {
  skipped: number;
  replayed: number;
  gaps: number;
}

/** A feed, as its subscriptions see it. */
export interface SubscriptionOwner extends MemberFeed {
  readonly peerId: string;
  readonly counters: FeedCounters;
}

export interface SubscriptionOptions {
  readonly journal: Journal;
  readonly audience: Audience;
  /** The peer's direct sends, which belong to its subscription to `toClient` and share its keys. */
  readonly direct?: Audience;
  readonly address: Address;
  readonly isKeyed: boolean;
  /** False if it can never follow the feed's cursor, such as when it is throttled. */
  readonly canFollow: boolean;
  readonly throttle: number;
}

// A smaller batch is not worth sharing, and cannot overfill a connection by much.
const SMALL_BATCH = 4096;
// A catch-up holds on to this much history, so that newer events do not evict what it is about to send.
const HISTORY_READ_AHEAD = 64 * 1024;

/**
 * One client's place in one audience. It either follows its feed's cursor, or is held at a position
 * of its own, from which `catchUp` brings it to the head of the journal.
 */
export class Subscription implements Member {
  readonly feed: SubscriptionOwner;
  readonly journal: Journal;
  readonly audience: Audience;
  readonly direct: Audience | undefined;
  readonly address: Address;
  readonly isKeyed: boolean;
  readonly canFollow: boolean;
  throttle: number;
  /** The position that it started from, where a client resumes that never heard of it. */
  since = 0;
  /** Nothing up to here is owed. While it follows the feed, the feed's cursor may be further on. */
  handledUpTo = 0;
  /** Nothing after this is owed, since the peer was dismissed. */
  until = Infinity;
  /** The client has had the snapshot or the history, and needs only what comes after. */
  synced = false;
  isHeld = true;
  /** The client is away, or its access is in doubt. */
  isPaused = true;
  /** The client's position was in an order that is gone, and it has not been told yet. */
  owesGap = false;
  /** The status that the client was last told on this connection. */
  shownStatus: AudienceStatus | undefined;
  /** The catch-up that is under way. Each step writes a little, and gives how many bytes. */
  steps: Iterator<number> | undefined;
  /** While this timer runs, a throttled subscription sends nothing. */
  cooldown: NodeJS.Timeout | undefined;
  /** How many states were offered and not sent, since the last catch-up began. */
  unsent = 0;
  /** Events up to here were published before it subscribed, and are owed only as history. */
  #joinedAt = 0;
  /** The client holds each broadcast state above this number just as the server has it. */
  #basesAfter = Infinity;
  /** The states that the last catch-up sent early, which the next one must not repeat. */
  #sentEarly: Set<Entry> | undefined;

  constructor(feed: SubscriptionOwner, options: SubscriptionOptions) {
    this.feed = feed;
    this.journal = options.journal;
    this.audience = options.audience;
    this.direct = options.direct;
    this.address = options.address;
    this.isKeyed = options.isKeyed;
    this.canFollow = options.canFollow;
    this.throttle = options.throttle;
    this.audience.members.add(this);
    this.direct?.members.add(this);
  }

  /** The highest sequence number that was evicted from the replay log for it. */
  get evictedUpTo(): number {
    return Math.max(this.audience.evictedUpTo, this.direct?.evictedUpTo ?? 0);
  }

  hasNewsAfter(seq: number): boolean {
    const lastSeq = Math.max(this.audience.lastSeq, this.direct?.lastSeq ?? 0);
    return lastSeq > Math.max(seq, this.handledUpTo);
  }

  /** Starts as a newcomer, who is owed a snapshot or the history, and whatever follows `seq`. */
  startAt(seq: number): void {
    const { history } = this.audience;
    history?.expire(performance.now());
    const [oldest] = history?.after(0, 0) ?? [];
    this.#joinedAt = seq;
    this.since = oldest ? Math.min(seq, oldest.seq - 1) : seq;
    this.resumeAt(this.since, !this.isKeyed && !oldest);
  }

  resumeAt(seq: number, synced: boolean): void {
    this.handledUpTo = this.#basesAfter = seq;
    this.synced = synced;
    this.steps = this.#sentEarly = undefined;
  }

  /** Finds the states that were sent to this peer on another node. Gives false if some may be lost. */
  recallDirectStates(): boolean {
    if (!this.isKeyed || !this.direct) return true;
    this.journal.recallStates(this.direct);
    return this.direct.evictedUpTo <= this.handledUpTo;
  }

  /** Sends a batch as the bytes that its whole audience shares, if the connection has room. */
  sendBatch(output: FeedOutput, batch: Batch): boolean {
    if (batch.firstSeq <= this.handledUpTo || batch.lastSeq > this.until) return false;
    if (batch.excepted?.has(this.feed.peerId)) return this.#sendOneByOne(output, batch);
    if (!output.take(batch, this.address, batch.oldestReplaced > this.#basesAfter)) return false;
    if (this.direct && batch.entries[0]?.to !== undefined) this.#basesAfter = batch.lastSeq;
    return true;
  }

  /** Sends one entry, unless it leaves this peer out. Gives roughly how many bytes that took. */
  sendEntry(output: FeedOutput, entry: Entry, inOrder: boolean): number {
    const isExcepted = entry.except === this.feed.peerId;
    if (isExcepted || entry.to !== undefined) {
      this.#basesAfter = Math.max(this.#basesAfter, entry.seq);
    }
    if (isExcepted) return 0;
    output.entry(entry, this.address, inOrder);
    return sizeOf(entry);
  }

  catchUp(output: FeedOutput): Iterator<number> {
    return this.isKeyed ? this.#catchUpStates(output) : this.#catchUpEvents(output);
  }

  close(): void {
    for (const audience of [this.audience, this.direct]) {
      if (audience?.members.delete(this)) this.journal.release(audience);
    }
  }

  /** A peer that is left out of a small batch stays live, so that it keeps one order with its sources. */
  #sendOneByOne(output: FeedOutput, batch: Batch): boolean {
    if (batch.size > SMALL_BATCH || !output.hasRoom) return false;
    for (const entry of batch.entries) this.sendEntry(output, entry, true);
    output.wake();
    return true;
  }

  /** It ends at the head that it began at, so that a busy stream on a slow link still becomes live. */
  *#catchUpEvents(output: FeedOutput): Generator<number> {
    const { head, log } = this.journal;
    // What left the history before a newcomer had any of it is simply no longer history.
    if (!this.synced && this.handledUpTo === this.since) {
      const evicted = Math.min(this.audience.history?.evictedUpTo ?? 0, this.#joinedAt);
      this.handledUpTo = Math.max(this.handledUpTo, evicted);
    }
    while (this.handledUpTo < head && this.hasNewsAfter(0)) {
      const { id, history, evictedUpTo } = this.audience;
      const historyFrom = history?.evictedUpTo ?? Infinity;
      const lostUpTo = Math.min(evictedUpTo, historyFrom);
      if (lostUpTo > this.handledUpTo) {
        this.handledUpTo = lostUpTo;
        output.notice({ t: 'gap', reason: 'expired', of: [this.address] });
      }
      const isInHistory = history && historyFrom <= this.handledUpTo;
      const next = isInHistory
        ? history.after(this.handledUpTo, HISTORY_READ_AHEAD)
        : [log.nextFor(id, this.handledUpTo) ?? []].flat();
      const owed = next.filter(({ seq }) => seq <= Math.min(head, this.until));
      if (owed.length === 0) break;
      for (const entry of owed) {
        this.handledUpTo = entry.seq;
        this.feed.counters.replayed++;
        yield this.sendEntry(output, entry, true);
      }
    }
    this.handledUpTo = Math.max(this.handledUpTo, head);
    this.synced = true;
  }

  /** Each state is read when its turn comes, so it may be newer than the head that this began at. */
  *#catchUpStates(output: FeedOutput): Generator<number> {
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
        output.entry(entry, address, false);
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
    if (this.hasNewsAfter(head)) for (const entry of batch.entries) this.#admit(entry, head);
    return true;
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
