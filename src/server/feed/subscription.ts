import type { Address, ServerFrameOf } from '../../channel/server-frames.js';
import { ListNode } from '../../core/linked-list.js';
import { advance } from '../../core/machine.js';
import type { Cancel } from '../../core/sink.js';
import type { Audience, AudienceStatus, Member, MemberFeed } from './audience.js';
import { sizeOf, type Batch, type Entry } from './entry.js';
import type { Journal } from './journal.js';
import {
  SUBSCRIPTION,
  type SubscriptionEvent,
  type SubscriptionState,
} from './subscription-states.js';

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
  /**
   * @param inOrder - Nothing before the entry is owed, so the client may resume from it.
   * @param list - The version of a list that the client holds, so that the difference is enough.
   */
  entry(entry: Entry, address: Address, inOrder: boolean, list?: Entry): void;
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
  /** False if it can never follow the feed's cursor, such as when it is throttled. */
  readonly canFollow: boolean;
  readonly throttle: number;
}

/** A smaller batch is not worth sharing, and cannot overfill a connection by much. */
export const SMALL_BATCH = 4096;

/**
 * One client's place in one audience. It either follows its feed's cursor, or is held at a position
 * of its own. Events and states differ in how a held subscription catches up.
 */
export abstract class Subscription extends ListNode implements Member {
  /** Whether its messages are states, of which only the latest of each key is owed. */
  abstract readonly isKeyed: boolean;
  readonly feed: SubscriptionOwner;
  readonly journal: Journal;
  readonly audience: Audience;
  readonly direct: Audience | undefined;
  readonly address: Address;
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
  /** An answer waits for the states up to here, so no throttle keeps those back. */
  urgentUpTo = 0;
  /** The client's position was in an order that is gone, and it has not been told yet. */
  owesGap = false;
  /** The status that the client was last told on this connection. */
  shownStatus: AudienceStatus | undefined;
  /** How many entries were offered and not sent, since the last catch-up began. */
  unsent = 0;
  /** Its catch-up spends this by the byte, and gives up its turn while it is below zero. */
  credit = 0;
  /** The catch-up that is under way. */
  #steps: Iterator<number> | undefined;
  #state: SubscriptionState = 'paused';
  /** Stops the timer that ends the state `throttled`. */
  cancelThrottle: Cancel | undefined;
  /** Set while its snapshot waits for this node to read as far as the client has. */
  cancelWaitForNode: Cancel | undefined;

  constructor(feed: SubscriptionOwner, options: SubscriptionOptions) {
    super();
    this.feed = feed;
    this.journal = options.journal;
    this.audience = options.audience;
    this.direct = options.direct;
    this.address = options.address;
    this.canFollow = options.canFollow;
    this.throttle = options.throttle;
    this.audience.members.add(this);
    this.direct?.members.add(this);
  }

  /** The highest sequence number that was evicted from the replay log for it. */
  get evictedUpTo(): number {
    return Math.max(this.audience.evictedUpTo, this.direct?.evictedUpTo ?? 0);
  }

  get state(): SubscriptionState {
    return this.#state;
  }

  /** Whether it has a position of its own. */
  get isHeld(): boolean {
    return this.#state !== 'following';
  }

  get isStopped(): boolean {
    return this.#state === 'paused' || this.#state === 'closed';
  }

  /** What the client should show once it has caught up. */
  get status(): AudienceStatus {
    return this.isStopped ? 'stale' : this.audience.status;
  }

  /** Whether a catch-up would send anything. */
  get isOwedAnything(): boolean {
    return !!this.#steps || !this.synced || this.hasNewsAfter(0);
  }

  hasNewsAfter(seq: number): boolean {
    const lastSeq = Math.max(this.audience.lastSeq, this.direct?.lastSeq ?? 0);
    return lastSeq > Math.max(seq, this.handledUpTo);
  }

  /** Starts as a newcomer, who is owed a snapshot or the history, and whatever follows `seq`. */
  abstract startAt(seq: number): void;

  /** Goes on from a position that the client has reached. */
  resumeAt(seq: number, hasSnapshot: boolean): void {
    this.handledUpTo = seq;
    this.synced = hasSnapshot || !this.isKeyed;
    this.abandonCatchUp();
  }

  /** Sends a batch as the bytes that its whole audience shares, if the connection has room. */
  sendBatch(output: FeedOutput, batch: Batch): boolean {
    if (batch.firstSeq <= this.handledUpTo || batch.lastSeq > this.until) return false;
    if (batch.excepted?.has(this.feed.peerId)) return this.#sendOneByOne(output, batch);
    return this.share(output, batch);
  }

  /** Sends one entry, unless it leaves this peer out. Gives roughly how many bytes that took. */
  sendEntry(output: FeedOutput, entry: Entry, inOrder: boolean): number {
    if (entry.except === this.feed.peerId) return 0;
    this.write(output, entry, inOrder);
    return sizeOf(entry);
  }

  /** Takes one step towards the head. Gives roughly how many bytes it sent, or `undefined` at the end. */
  catchUp(output: FeedOutput): number | undefined {
    const step = (this.#steps ??= this.catchUpSteps(output)).next();
    if (!step.done) return step.value;
    this.#steps = undefined;
    return undefined;
  }

  abandonCatchUp(): void {
    this.#steps = undefined;
  }

  /** Only its feed calls this, since the feed keeps its queue of catch-ups in step. */
  advance(event: SubscriptionEvent): void {
    const from = this.#state;
    const to = (this.#state = advance(SUBSCRIPTION, from, event));
    if (to === from) return;
    if (from === 'throttled') this.cancelThrottle?.();
    if (from === 'catchingUp') this.abandonCatchUp();
    if (to !== 'closed') return;
    this.cancelWaitForNode?.();
    for (const audience of [this.audience, this.direct]) {
      if (audience?.members.delete(this)) this.journal.release(audience);
    }
  }

  /** Each step writes a little, and gives how many bytes. */
  protected abstract catchUpSteps(output: FeedOutput): Iterator<number>;

  protected write(output: FeedOutput, entry: Entry, inOrder: boolean): void {
    output.entry(entry, this.address, inOrder);
  }

  protected share(output: FeedOutput, batch: Batch): boolean {
    return output.take(batch, this.address, false);
  }

  /** A peer that is left out of a small batch stays live, so that it keeps one order with its sources. */
  #sendOneByOne(output: FeedOutput, batch: Batch): boolean {
    if (batch.size > SMALL_BATCH || !output.hasRoom) return false;
    for (const entry of batch.entries) this.sendEntry(output, entry, true);
    output.wake();
    return true;
  }
}
