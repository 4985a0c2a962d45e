/*
 * What one client is owed. A feed is a cursor in the journal, so a slow client costs a number and
 * not a queue. It sends in one of three ways:
 *
 * - While it is live, it is offered each batch and passes on the bytes that all clients share.
 * - After its connection had no room, it replays the log from its cursor, in the journal's order.
 * - A subscription that cannot follow the cursor is held, and catches up by itself: one that needs
 *   a snapshot or its history, is throttled, has a source, or has states that would arrive late.
 *
 * The replay and the catch-ups get equal shares of the connection, so neither starves the other.
 */
import type { Address } from '../../channel/server-frames.js';
import { startTimer } from '../../core/env.js';
import { LinkedList } from '../../core/linked-list.js';
import { Cursor, type Position, type WhenRead } from './cursor.js';
import { contentOf, type Batch, type Entry } from './entry.js';
import type { Journal } from './journal.js';
import { positionsFor, type Positions } from './positions.js';
import { SubscriptionIndex, type Target } from './subscription-index.js';
import type { SubscriptionEvent } from './subscription-states.js';
import type { FeedCounters, FeedOutput, Subscription, SubscriptionOwner } from './subscription.js';

/** A client whose next entry is older than this is late, and skips to the latest of each key. */
export const MAX_LAG = 500;
// Catch-ups take turns of this many bytes, so that large messages get no larger share than small ones.
const QUANTUM = 1024;

export class Feed implements SubscriptionOwner {
  readonly #journal: Journal;
  readonly #cursor: Cursor;
  readonly #subscriptions: SubscriptionIndex;
  /** The subscriptions in the state `catchingUp`, the one whose turn it is first. */
  readonly #catchingUp = new LinkedList<Subscription>();
  #output: FeedOutput | undefined;
  #positions: Positions | undefined;
  #heldCount = 1;
  /** The bytes that catch-ups have sent more than the replay, while both had something to send. */
  #balance = 0;
  #isLate = false;
  #owesGap = false;
  /** The content of what this node published before the peer was dismissed, and the backplane has not returned yet. */
  #unflushed: string[] | undefined;
  /** The replay waits while the subscriptions of a hello are checked, so that they all keep one order. */
  isWaiting = false;
  isClosed = false;

  constructor(
    journal: Journal,
    readonly peerId: string,
    /** Whether `toClient` holds states. */
    readonly isKeyed: boolean,
    readonly counters: FeedCounters,
    private readonly whenRead?: WhenRead,
  ) {
    this.#journal = journal;
    this.#cursor = new Cursor(journal);
    this.#subscriptions = new SubscriptionIndex(this, journal, isKeyed);
  }

  get position(): Position {
    return this.#cursor.position;
  }

  /** The replay has reached the head, and batches are passed on as they are offered. */
  get isLive(): boolean {
    return this.#cursor.isLive;
  }

  /** How many clients this node has, counting those that are away. */
  get clientCount(): number {
    return this.#journal.everyone.members.size;
  }

  /** Whether it has nothing to send, apart from what throttles and paused subscriptions keep back. */
  get isIdle(): boolean {
    return this.isLive && this.#catchingUp.size === 0;
  }

  /** Whether one paused subscription stops all the others, as for a client of the first release. */
  get hasOnePosition(): boolean {
    return this.#positions?.isShared === true;
  }

  /** Whether an answer may go out that must not overtake the entries up to `seq`. */
  hasSent(seq: number): boolean {
    if (this.#isLate) return true;
    for (let next = this.#catchingUp.first; next; next = next.nextNode) {
      const { shownStatus, synced, throttle, journal } = next;
      const isFirstLoad = !synced || (shownStatus === undefined && journal !== this.#journal);
      if (!isFirstLoad && throttle === 0) return false;
    }
    return this.#cursor.sentUpTo >= seq;
  }

  /**
   * Whether the client has been sent every state up to the given numbers, however slow it is. That
   * leaves out what a throttle or a first load keeps back, unless `hurry` has asked for it.
   */
  hasSentStates(seq: number, sourceSeq: number): boolean {
    return this.#subscriptions.all.every((subscription) => {
      const { isKeyed, isHeld, handledUpTo, journal } = subscription;
      const sentUpTo = isHeld ? handledUpTo : this.#cursor.sentUpTo;
      if (!isKeyed || subscription.isStopped || subscription.state === 'loading') return true;
      if (subscription.urgentUpTo > sentUpTo) return false;
      if (subscription.throttle > 0 || subscription.shownStatus === undefined) return true;
      const wanted = journal === this.#journal ? seq : sourceSeq;
      return sentUpTo >= wanted || !subscription.hasNewsAfter(sentUpTo);
    });
  }

  /** How long ago the next entry of the replay was published. */
  lag(now: number): number {
    return this.#cursor.lag(now);
  }

  /** Goes back to where the client says that it is, since what was sent after that may be lost. */
  rewind(position: Position, mainSeq: number | undefined, synced: boolean): void {
    const { main } = this.#subscriptions;
    this.#cursor.moveTo(position);
    main.resumeAt((main.isKeyed ? mainSeq : undefined) ?? position.seq, synced);
    this.#awaitNode(main, { ...position, seq: main.handledUpTo });
  }

  /** As `rewind`, for a client that had another feed. Gives its gap, if it has one. */
  takeOver(
    position: Position,
    mainSeq: number | undefined,
    synced: boolean,
  ): 'restart' | 'expired' | undefined {
    const { main } = this.#subscriptions;
    if (position.epoch !== this.position.epoch) {
      this.#cursor.arriveFrom(position);
      this.#awaitNode(main, position);
      return 'restart';
    }
    this.rewind(position, mainSeq, synced);
    // Missed events show as the feed is read, but a lost state of this peer's own would not.
    return main.isKeyed && !main.recallDirectStates() ? 'expired' : undefined;
  }

  attach(output: FeedOutput): void {
    this.#output = output;
    this.#positions = positionsFor(output, this.#cursor, this.#journal);
    this.#followEpoch(output);
    this.resume(this.#subscriptions.main);
  }

  detach(): void {
    this.#output = this.#positions = undefined;
    this.#fallBehind();
    for (const subscription of this.#subscriptions.all) {
      this.pause(subscription);
      subscription.shownStatus = undefined;
    }
  }

  /** The subscription starts at the head, or with its history. It sends nothing until `resume`. */
  subscribe(target: Target): Subscription {
    this.#heldCount++;
    return this.#subscriptions.add(target);
  }

  unsubscribe(subscription: Subscription): void {
    this.#advance(subscription, 'close');
    this.#heldCount--;
    this.#subscriptions.delete(subscription);
    if (!this.isLive) this.#output?.wake();
  }

  /** Moves a paused subscription to where its client says that it is. */
  reposition(subscription: Subscription, { epoch, seq }: Position, synced: boolean): void {
    const { journal, isKeyed } = subscription;
    const isSameEpoch = epoch === journal.epoch;
    if (isSameEpoch) subscription.resumeAt(seq, synced);
    else if (journal === this.#journal) subscription.startAt(this.#cursor.seq);
    // The client has had a source's events from another node, so this node's history would repeat them.
    else subscription.resumeAt(journal.head, false);
    if (journal === this.#journal) this.#awaitNode(subscription, { epoch, seq });
    if (isSameEpoch) return;
    subscription.owesGap =
      !isKeyed && (journal !== this.#journal || epoch !== this.#cursor.endedEpoch);
  }

  /** Lets a paused subscription go on from its position. */
  resume(subscription: Subscription): void {
    const output = this.#output;
    const positions = this.#positions;
    if (!output || !positions || subscription.state !== 'paused') return;
    const { isKeyed, canFollow, synced, handledUpTo } = subscription;
    if (subscription.owesGap)
      output.notice({ t: 'gap', reason: 'restart', of: [subscription.address] });
    subscription.owesGap = false;
    this.#advance(subscription, 'resume');
    if (isKeyed) output.expectStates();
    // A client that is ahead of this node would take a released stream to be as far on as itself.
    if (!isKeyed && canFollow && synced && handledUpTo >= this.position.seq) {
      this.#release(subscription);
      positions.showStatus(subscription);
    } else {
      positions.held(subscription);
      this.statusChanged(subscription);
    }
    output.wake();
  }

  /** Stops a subscription where it is. */
  pause(subscription: Subscription): void {
    this.#hold(subscription);
    this.#advance(subscription, 'pause');
    if (subscription.shownStatus) this.#positions?.showStatus(subscription);
  }

  /** Sends what a held subscription is owed at this moment, past its throttle. */
  hurry(subscription: Subscription): void {
    if (subscription.isStopped || !subscription.isOwedAnything) return;
    subscription.urgentUpTo = subscription.audience.lastSeq;
    this.#unthrottle(subscription);
  }

  /** Sends what is owed now, throttled or not, for a connection that is about to close. */
  drain(): void {
    for (const subscription of this.#subscriptions.all) {
      subscription.throttle = 0;
      this.#unthrottle(subscription);
    }
  }

  /** Nothing that is published from now on is owed. */
  endAfter(unflushed: string[]): void {
    this.#unflushed = unflushed;
    for (const subscription of this.#subscriptions.all)
      subscription.until = subscription.journal.head;
  }

  close(): void {
    this.isClosed = true;
    this.detach();
    for (const subscription of this.#subscriptions.all) this.#advance(subscription, 'close');
  }

  offer(subscription: Subscription, batch: Batch): void {
    const output = this.#output;
    if (!subscription.isHeld) {
      // A replay that ran before this distribution may have sent some of the batch already.
      const isNext = this.isLive && batch.firstSeq > this.#cursor.seq;
      if (isNext && output && subscription.sendBatch(output, batch)) return;
      if (batch.lastSeq <= Math.max(this.#cursor.seq, subscription.handledUpTo)) return;
      if (this.isLive) {
        this.#fallBehind();
        this.#cursor.seq = Math.max(this.#cursor.seq, batch.firstSeq - 1);
      }
    } else if (output && this.#isUpToDate(subscription) && subscription.sendBatch(output, batch)) {
      subscription.handledUpTo = batch.lastSeq;
      return;
    } else {
      this.#enqueue(subscription);
    }
    if (batch.firstSeq > subscription.handledUpTo) subscription.unsent += batch.entries.length;
  }

  statusChanged(subscription: Subscription): void {
    if (subscription.isStopped) return;
    if (subscription.status === 'stale') this.#positions?.showStatus(subscription);
    this.#enqueue(subscription);
  }

  interrupt(hasHole: boolean): void {
    // A snapshot makes up for missed states, but not for those that were sent to this peer alone.
    this.#owesGap ||= hasHole && this.isKeyed;
    this.#fallBehind();
    for (const subscription of this.#subscriptions.all) {
      subscription.abandonCatchUp();
      if (subscription.isHeld) this.#enqueue(subscription);
    }
  }

  /** For a client that cannot wait for the next distribution: the next `pump` reads on by itself. */
  skipDistribution(): void {
    // A connection calls this as it flushes, so waking it for what it knows already would never end.
    if (this.isLive && this.#cursor.sentUpTo < this.#journal.head) this.#fallBehind();
    if (this.#heldCount === 0) return;
    for (const subscription of this.#subscriptions.all) {
      if (!subscription.isHeld || subscription.state === 'catchingUp') continue;
      if (subscription.hasNewsAfter(0)) this.#enqueue(subscription);
    }
  }

  /** Sends what is owed, until the connection is full or nothing is left. */
  pump(now: number): void {
    const output = this.#output;
    if (!output?.hasRoom) return;
    this.#followEpoch(output);
    if (this.#owesGap)
      output.notice({ t: 'gap', reason: 'expired', of: [this.#subscriptions.main.address] });
    this.#owesGap = false;
    if (!this.isLive) this.#findLosses(output, now);
    while (output === this.#output && output.hasRoom) {
      const next = this.#catchingUp.first;
      const canReplay = this.#canReplay;
      if (!next || !canReplay) this.#balance = 0;
      if (next && this.#balance <= 0) this.#balance += this.#catchUp(next, output);
      else if (canReplay) this.#balance -= this.#replay(output);
      else return;
    }
  }

  #fallBehind(): void {
    this.#cursor.fallBehind();
    this.#output?.wake();
  }

  get #canReplay(): boolean {
    return !this.isLive && !this.isWaiting && !!this.#positions?.mayReplay(this.#heldCount);
  }

  /** Whether a held subscription has sent all but the batch on offer, and may be sent shared frames. */
  #isUpToDate({ shownStatus, throttle, address, audience }: Subscription): boolean {
    const isShared = throttle === 0 && address === audience.address;
    return this.isIdle && isShared && shownStatus === 'live' && audience.hasSource;
  }

  #followEpoch(output: FeedOutput): void {
    const position = this.#cursor.followEpoch();
    if (!position) return;
    output.notice({ t: 'gap', reason: 'restart', ...position });
    for (const subscription of this.#subscriptions.all) {
      if (subscription.journal !== this.#journal) continue;
      subscription.since = 0;
      subscription.resumeAt(position.seq, false);
      if (subscription.isStopped) continue;
      if (subscription.isHeld) this.#positions?.moved(subscription);
      else if (subscription.isKeyed) this.#hold(subscription);
      if (subscription.isHeld) this.#enqueue(subscription);
    }
  }

  /** Deals with what the replay cannot send: entries that were evicted, and states that are too old. */
  #findLosses(output: FeedOutput, now: number): void {
    if (this.#canReplay) this.#skipUnowed();
    this.#isLate = this.lag(now) > MAX_LAG;
    if (!this.#isLate && this.#journal.evictedUpTo <= this.#cursor.seq) return;
    const gaps: Address[] = [];
    for (const subscription of this.#subscriptions.all) {
      if (subscription.isHeld) continue;
      const { evictedUpTo, isKeyed, audience } = subscription;
      const hasLost = evictedUpTo > Math.max(this.#cursor.seq, subscription.handledUpTo);
      const mustSkip = isKeyed && this.#isLate && subscription.hasNewsAfter(this.#cursor.seq);
      if (mustSkip || (hasLost && (isKeyed || audience.history))) {
        this.#hold(subscription);
        this.#enqueue(subscription);
      } else if (hasLost) {
        subscription.handledUpTo = evictedUpTo;
        gaps.push(subscription.address);
      }
    }
    if (gaps.length > 0) output.notice({ t: 'gap', reason: 'expired', of: gaps });
  }

  /** Moves the cursor up to the next entry that is owed, unless that would pass evicted entries. */
  #skipUnowed(): void {
    const { log, evictedUpTo } = this.#journal;
    if (evictedUpTo > this.#cursor.seq) return;
    for (let index = log.indexAfter(this.#cursor.seq), entry; (entry = log.at(index)); index++) {
      if (this.#subscriptions.recipientOf(entry)) return;
      this.#cursor.seq = entry.seq;
    }
  }

  /** Sends entries from the log until a catch-up has its turn. Gives roughly how many bytes. */
  #replay(output: FeedOutput): number {
    const { log, head } = this.#journal;
    const share = this.#catchingUp.size > 0 ? this.#balance : Infinity;
    let bytes = 0;
    for (let index = log.indexAfter(this.#cursor.seq), entry; (entry = log.at(index)); index++) {
      const subscription = this.#subscriptions.recipientOf(entry);
      if (subscription && (bytes >= share || !output.hasRoom)) return bytes;
      this.#cursor.seq = entry.seq;
      if (!subscription || (entry.seq > subscription.until && !this.#wasUnflushed(entry))) continue;
      bytes += subscription.sendEntry(output, entry, true);
      if (subscription.unsent > 0) subscription.unsent--;
      this.counters.replayed++;
    }
    this.#cursor.seq = Math.max(this.#cursor.seq, head);
    this.#goLive();
    return bytes;
  }

  #goLive(): void {
    this.#cursor.isLive = true;
    this.#isLate = false;
    this.#positions?.reachedHead();
    if (this.#heldCount === 0) return;
    for (const subscription of this.#subscriptions.all) {
      if (subscription.isHeld && subscription.canFollow) this.#enqueue(subscription);
    }
  }

  /** Whether the entry was published before the peer was dismissed. Each publication matches once. */
  #wasUnflushed(entry: Entry): boolean {
    const index = this.#unflushed?.indexOf(contentOf(entry)) ?? -1;
    if (index >= 0) this.#unflushed?.splice(index, 1);
    return index >= 0;
  }

  /** Takes one step of a subscription's catch-up, or sends it to the back of the queue. */
  #catchUp(subscription: Subscription, output: FeedOutput): number {
    const positions = this.#positions as Positions;
    if (subscription.credit < 0) {
      subscription.credit += QUANTUM;
      this.#catchingUp.remove(subscription);
      this.#catchingUp.push(subscription);
      return 0;
    }
    const hadWork = subscription.isOwedAnything;
    const bytes = subscription.catchUp(output);
    subscription.credit -= positions.costOf(bytes ?? 0);
    if (bytes !== undefined || subscription.isStopped) return bytes ?? 0;
    this.#advance(subscription, 'finish');
    const hasNews = subscription.hasNewsAfter(0);
    if (hadWork) this.#throttle(subscription);
    if (!hasNews && subscription.canFollow && positions.mayFollow(subscription, this.#isLate)) {
      this.#release(subscription);
    } else if (hadWork && !hasNews && !this.#isLate) {
      positions.moved(subscription);
    }
    const isBeforeStatus = hasNews && subscription.handledUpTo < subscription.audience.statusSeq;
    if (!isBeforeStatus) positions.showStatus(subscription);
    if (hasNews) this.#enqueue(subscription);
    return 0;
  }

  /** A snapshot from a node that is behind its client would take that client's states back. */
  #awaitNode(subscription: Subscription, position: Position): void {
    if (!subscription.isKeyed || subscription.synced) return;
    subscription.cancelWaitForNode ??= this.whenRead?.(position, () => {
      subscription.cancelWaitForNode = undefined;
      this.#enqueue(subscription);
    });
  }

  #enqueue(subscription: Subscription): void {
    const { isKeyed, audience, cancelWaitForNode } = subscription;
    const isLoading =
      isKeyed && (audience.status === 'loading' || audience.isBlank || !!cancelWaitForNode);
    this.#advance(subscription, isLoading ? 'await' : 'owe');
    if (subscription.state === 'catchingUp') this.#output?.wake();
  }

  #throttle(subscription: Subscription): void {
    const { throttle, urgentUpTo, handledUpTo } = subscription;
    if (throttle === 0 || urgentUpTo > handledUpTo) return;
    this.#advance(subscription, 'throttle');
    subscription.cancelThrottle = startTimer(throttle, () => this.#unthrottle(subscription));
  }

  #unthrottle(subscription: Subscription): void {
    if (subscription.state === 'throttled') this.#advance(subscription, 'unthrottle');
    if (subscription.isHeld) this.#enqueue(subscription);
  }

  #hold(subscription: Subscription): void {
    if (subscription.isHeld) return;
    subscription.handledUpTo = Math.max(subscription.handledUpTo, this.#cursor.sentUpTo);
    this.#advance(subscription, 'hold');
    this.#positions?.held(subscription);
  }

  #release(subscription: Subscription): void {
    this.#advance(subscription, 'follow');
    this.#positions?.released(subscription);
  }

  /** Every change of a subscription's state passes through here. */
  #advance(subscription: Subscription, event: SubscriptionEvent): void {
    const { state: from, isHeld: wasHeld } = subscription;
    subscription.advance(event);
    if (subscription.state === from) return;
    this.#heldCount += Number(subscription.isHeld) - Number(wasHeld);
    if (subscription.state === 'catchingUp') this.#catchingUp.push(subscription);
    else if (from === 'catchingUp') this.#catchingUp.remove(subscription);
  }
}
