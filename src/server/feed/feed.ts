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
import { newStreamAddress, type Audience } from './audience.js';
import { EVERYONE, type Batch, type Entry, type Publication, type Recipients } from './entry.js';
import type { Journal } from './journal.js';
import {
  Subscription,
  type FeedCounters,
  type FeedOutput,
  type SubscriptionOwner,
} from './subscription.js';

/** How far a client has read. */
export interface Position {
  readonly epoch: string;
  readonly seq: number;
}

/** What to subscribe to. */
export interface Target {
  /** The feed's own journal, or the one that holds the values of sources. */
  readonly journal: Journal;
  readonly recipients: Recipients;
  readonly isKeyed: boolean;
  readonly throttle: number;
}

/** A client whose next entry is older than this is late, and skips to the latest of each key. */
export const MAX_LAG = 500;

export class Feed implements SubscriptionOwner {
  readonly #journal: Journal;
  /** The subscription to `toClient`, which every client has. */
  readonly main: Subscription;
  // The collections are built on first use, so that a client with only `toClient` stays small.
  #others: Set<Subscription> | undefined;
  /** The subscriptions that have one of their audience's shared addresses, by `keyOf`. */
  #byAudience: Map<string, Subscription> | undefined;
  /** The held subscriptions that have something to send. They take turns. */
  #catchingUp: Set<Subscription> | undefined;
  #output: FeedOutput | undefined;
  #epoch: string;
  /** The subscriptions that follow have been sent everything up to here. It is not updated while live. */
  #cursor: number;
  /** Where the client said that it was. A client from a quicker node is ahead of the journal. */
  #resumedAt = 0;
  /** The epoch whose end the client has been told of. */
  #endedEpoch: string | undefined;
  /** The client's position in a newer epoch than this node's. It applies if this node gets there too. */
  #elsewhere: Position | undefined;
  #heldCount = 1;
  /** The bytes that catch-ups have sent more than the replay, while both had something to send. */
  #balance = 0;
  #isLate = false;
  #owesPosition = false;
  #owesGap = false;
  /** What this node published before the peer was dismissed, and the backplane has not returned yet. */
  #lastPublications: Publication[] | undefined;
  /** The replay has reached the head, and batches are passed on as they are offered. */
  isLive = false;
  /** The replay waits while the subscriptions of a hello are checked, so that they all keep one order. */
  isWaiting = false;
  isClosed = false;

  constructor(
    journal: Journal,
    readonly peerId: string,
    isKeyed: boolean,
    readonly counters: FeedCounters,
  ) {
    this.#journal = journal;
    this.#epoch = journal.epoch;
    this.#cursor = journal.head;
    const audience = journal.everyone;
    this.main = new Subscription(this, {
      journal,
      audience,
      direct: journal.audienceOf({ to: peerId }),
      address: audience.address,
      isKeyed,
      canFollow: true,
      throttle: 0,
    });
    this.main.startAt(journal.head);
  }

  get position(): Position {
    return { epoch: this.#epoch, seq: Math.max(this.#sentUpTo, this.#resumedAt) };
  }

  /** Whether it has nothing to send, apart from what throttles and paused subscriptions keep back. */
  get isIdle(): boolean {
    return this.isLive && !this.#catchingUp;
  }

  /** Whether one paused subscription stops all the others, as for a client of the first release. */
  get hasOnePosition(): boolean {
    return this.#output?.holdsPositions === false;
  }

  /** Whether an answer may go out that must not overtake the entries up to `seq`. */
  hasSent(seq: number): boolean {
    if (this.#isLate) return true;
    for (const { shownStatus, synced, throttle, journal } of this.#catchingUp ?? []) {
      const isFirstLoad = !synced || (shownStatus === undefined && journal !== this.#journal);
      if (!isFirstLoad && throttle === 0) return false;
    }
    return this.#sentUpTo >= seq;
  }

  /** How long ago the next entry of the replay was published. */
  lag(now: number): number {
    const { log } = this.#journal;
    const time = this.isLive ? undefined : log.at(log.indexAfter(this.#cursor))?.time;
    return Math.max(now - (time ?? now), 0);
  }

  /** Goes back to where the client says that it is, since what was sent after that may be lost. */
  rewind(position: Position, mainSeq: number | undefined, synced: boolean): void {
    const { main } = this;
    this.#epoch = position.epoch;
    this.#resumedAt = position.seq;
    this.#cursor = Math.min(position.seq, this.#journal.head);
    main.resumeAt((main.isKeyed ? mainSeq : undefined) ?? position.seq, synced || !main.isKeyed);
  }

  /** The client comes from an epoch that this node does not have. Its welcome tells it of the gap. */
  arriveFrom(position: Position): void {
    this.#elsewhere = position;
    this.#endedEpoch = position.epoch;
  }

  attach(output: FeedOutput): void {
    this.#output = output;
    if (this.#epoch !== this.#journal.epoch) this.#enterEpoch(output);
    this.resume(this.main);
  }

  detach(): void {
    this.#output = undefined;
    this.#fallBehind();
    for (const subscription of this.#subscriptions()) {
      this.pause(subscription);
      subscription.shownStatus = undefined;
    }
  }

  /** The subscription starts at the head, or with its history. It sends nothing until `resume`. */
  subscribe({ journal, recipients, isKeyed, throttle }: Target): Subscription {
    const audience = journal.audienceOf(recipients);
    const byAudience = (this.#byAudience ??= new Map());
    // A client tells two subscriptions to one audience apart only by their addresses.
    const key = keyOf(audience, throttle > 0);
    const isFirst = !byAudience.has(key);
    const shared = throttle > 0 ? audience.throttledAddress : audience.address;
    const subscription = new Subscription(this, {
      journal,
      audience,
      address: isFirst ? shared : newStreamAddress(),
      isKeyed,
      canFollow: isFirst && throttle === 0 && journal === this.#journal,
      throttle,
    });
    subscription.startAt(journal.head);
    if (isFirst) byAudience.set(key, subscription);
    (this.#others ??= new Set()).add(subscription);
    this.#heldCount++;
    return subscription;
  }

  unsubscribe(subscription: Subscription): void {
    const { audience, address } = subscription;
    const key = keyOf(audience, address !== audience.address);
    this.#stop(subscription);
    if (subscription.isHeld) this.#heldCount--;
    this.#others?.delete(subscription);
    if (this.#byAudience?.get(key) === subscription) this.#byAudience.delete(key);
    subscription.close();
    if (!this.isLive) this.#output?.wake();
  }

  /** Moves a paused subscription to where its client says that it is. */
  reposition(subscription: Subscription, { epoch, seq }: Position, synced: boolean): void {
    const { journal, isKeyed } = subscription;
    if (epoch === journal.epoch) return subscription.resumeAt(seq, synced || !isKeyed);
    if (journal === this.#journal) subscription.startAt(this.#cursor);
    // The client has had a source's events from another node, so this node's history would repeat them.
    else subscription.resumeAt(journal.head, !isKeyed);
    subscription.owesGap = !isKeyed && (journal !== this.#journal || epoch !== this.#endedEpoch);
  }

  /** Lets a paused subscription go on from its position. */
  resume(subscription: Subscription): void {
    const output = this.#output;
    if (!output || !subscription.isPaused) return;
    const { isKeyed, canFollow, synced, handledUpTo } = subscription;
    subscription.isPaused = false;
    if (subscription.owesGap)
      output.notice({ t: 'gap', reason: 'restart', of: [subscription.address] });
    subscription.owesGap = false;
    if (isKeyed) output.expectStates();
    if (!isKeyed && canFollow && synced && handledUpTo >= this.#sentUpTo) {
      this.#release(subscription);
      this.#showStatus(subscription);
    } else {
      if (!output.holdsPositions) this.#fallBehind();
      this.#showPosition(subscription);
      if (subscription.audience.status === 'stale') this.#showStatus(subscription);
      this.#enqueue(subscription);
    }
    output.wake();
  }

  /** Stops a subscription where it is. */
  pause(subscription: Subscription): void {
    this.#hold(subscription);
    this.#stop(subscription);
    if (subscription.shownStatus) this.#showStatus(subscription);
  }

  /** Sends what is owed now, throttled or not, for a connection that is about to close. */
  drain(): void {
    for (const subscription of this.#subscriptions()) {
      clearTimeout(subscription.cooldown);
      subscription.cooldown = undefined;
      subscription.throttle = 0;
      if (subscription.isHeld) this.#enqueue(subscription);
    }
  }

  /** Nothing that is published from now on is owed. */
  endAfter(unflushed: Publication[]): void {
    this.#lastPublications = unflushed;
    for (const subscription of this.#subscriptions())
      subscription.until = subscription.journal.head;
  }

  close(): void {
    this.isClosed = true;
    this.detach();
    for (const subscription of this.#subscriptions()) subscription.close();
  }

  offer(subscription: Subscription, batch: Batch): void {
    const output = this.#output;
    if (!subscription.isHeld) {
      // A replay that ran before this distribution may have sent some of the batch already.
      const isNext = this.isLive && batch.firstSeq > this.#cursor;
      if (isNext && output && subscription.sendBatch(output, batch)) return;
      if (batch.lastSeq <= Math.max(this.#cursor, subscription.handledUpTo)) return;
      if (this.isLive) {
        this.#fallBehind();
        this.#cursor = Math.max(this.#cursor, batch.firstSeq - 1);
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
    if (subscription.isPaused) return;
    if (subscription.audience.status === 'stale') this.#showStatus(subscription);
    this.#enqueue(subscription);
  }

  interrupt(hasHole: boolean): void {
    // A snapshot makes up for missed states, but not for those that were sent to this peer alone.
    this.#owesGap ||= hasHole && this.main.isKeyed;
    this.#fallBehind();
    for (const subscription of this.#subscriptions()) {
      subscription.steps = undefined;
      if (subscription.isHeld) this.#enqueue(subscription);
    }
  }

  /** For a client that cannot wait for the next distribution: the next `pump` reads on by itself. */
  skipDistribution(): void {
    if (this.#sentUpTo < this.#journal.head) this.#fallBehind();
    if (this.#heldCount === 0) return;
    for (const subscription of this.#subscriptions()) {
      if (subscription.isHeld && subscription.hasNewsAfter(0)) this.#enqueue(subscription);
    }
  }

  /** Sends what is owed, until the connection is full or nothing is left. */
  pump(now: number): void {
    const output = this.#output;
    if (!output?.hasRoom) return;
    if (this.#epoch !== this.#journal.epoch) this.#enterEpoch(output);
    if (this.#owesGap) output.notice({ t: 'gap', reason: 'expired', of: [this.main.address] });
    this.#owesGap = false;
    if (!this.isLive) this.#findLosses(output, now);
    while (output === this.#output && output.hasRoom) {
      const [next] = this.#catchingUp ?? [];
      const canReplay = this.#canReplay(output);
      if (!next || !canReplay) this.#balance = 0;
      if (next && this.#balance <= 0) this.#balance += this.#catchUp(next, output);
      else if (canReplay) this.#balance -= this.#replay(output);
      else return;
    }
  }

  get #sentUpTo(): number {
    return this.isLive ? Math.max(this.#cursor, this.#journal.distributed) : this.#cursor;
  }

  #subscriptions(): Subscription[] {
    return [this.main, ...(this.#others ?? [])];
  }

  #fallBehind(): void {
    this.#cursor = this.#sentUpTo;
    this.isLive = false;
    this.#output?.wake();
  }

  /** A client with one position for everything must not be moved past a held subscription. */
  #canReplay(output: FeedOutput): boolean {
    return !this.isLive && !this.isWaiting && (output.holdsPositions || this.#heldCount === 0);
  }

  /** Whether a held subscription has sent all but the batch on offer, and may be sent shared frames. */
  #isUpToDate({ shownStatus, throttle, address, audience }: Subscription): boolean {
    const isShared = throttle === 0 && address === audience.address;
    return this.isIdle && isShared && shownStatus === 'live' && audience.hasSource;
  }

  #enterEpoch(output: FeedOutput): void {
    const { epoch } = this.#journal;
    const seq = this.#elsewhere?.epoch === epoch ? this.#elsewhere.seq : 0;
    this.#endedEpoch = this.#epoch;
    this.#epoch = epoch;
    this.#resumedAt = seq;
    this.#cursor = Math.min(seq, this.#journal.head);
    output.notice({ t: 'gap', reason: 'restart', epoch, seq });
    for (const subscription of this.#subscriptions()) {
      if (subscription.journal !== this.#journal) continue;
      subscription.since = 0;
      subscription.resumeAt(seq, !subscription.isKeyed);
      if (subscription.isPaused) continue;
      if (subscription.isHeld) this.#showPosition(subscription);
      else if (subscription.isKeyed) this.#hold(subscription);
      if (subscription.isHeld) this.#enqueue(subscription);
    }
  }

  /** Deals with what the replay cannot send: entries that were evicted, and states that are too old. */
  #findLosses(output: FeedOutput, now: number): void {
    if (this.#canReplay(output)) this.#skipUnowed();
    this.#isLate = this.lag(now) > MAX_LAG;
    if (!this.#isLate && this.#journal.evictedUpTo <= this.#cursor) return;
    const gaps: Address[] = [];
    for (const subscription of this.#subscriptions()) {
      if (subscription.isHeld) continue;
      const { evictedUpTo, isKeyed, audience } = subscription;
      const hasLost = evictedUpTo > Math.max(this.#cursor, subscription.handledUpTo);
      const mustSkip = isKeyed && this.#isLate && subscription.hasNewsAfter(this.#cursor);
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
    if (evictedUpTo > this.#cursor) return;
    for (let index = log.indexAfter(this.#cursor), entry; (entry = log.at(index)); index++) {
      if (this.#recipientOf(entry)) return;
      this.#cursor = entry.seq;
    }
  }

  /** Sends entries from the log until a catch-up has its turn. Gives roughly how many bytes. */
  #replay(output: FeedOutput): number {
    const { log, head } = this.#journal;
    const share = this.#catchingUp ? this.#balance : Infinity;
    let bytes = 0;
    for (let index = log.indexAfter(this.#cursor), entry; (entry = log.at(index)); index++) {
      const subscription = this.#recipientOf(entry);
      if (subscription && (bytes >= share || !output.hasRoom)) return bytes;
      this.#cursor = entry.seq;
      if (!subscription || (entry.seq > subscription.until && !this.#wasUnflushed(entry))) continue;
      bytes += subscription.sendEntry(output, entry, true);
      if (subscription.unsent > 0) subscription.unsent--;
      this.counters.replayed++;
    }
    this.#cursor = Math.max(this.#cursor, head);
    this.#goLive(output);
    return bytes;
  }

  #goLive(output: FeedOutput): void {
    this.isLive = true;
    this.#isLate = false;
    if (this.#owesPosition) output.notice({ t: 'at', seq: this.#cursor });
    this.#owesPosition = false;
    if (this.#heldCount === 0) return;
    for (const subscription of this.#subscriptions()) {
      if (subscription.isHeld && subscription.canFollow) this.#enqueue(subscription);
    }
  }

  #recipientOf(entry: Entry): Subscription | undefined {
    const isMain = entry.audienceId === EVERYONE || entry.to === this.peerId;
    const subscription = isMain ? this.main : this.#byAudience?.get(entry.audienceId);
    const isOwed = subscription && !subscription.isHeld && entry.seq > subscription.handledUpTo;
    return isOwed ? subscription : undefined;
  }

  /** A backplane gives back copies, so an entry is recognised by its content. Each matches once. */
  #wasUnflushed({ stream, topic, to, key, json }: Entry): boolean {
    const publications = this.#lastPublications ?? [];
    const index = publications.findIndex(
      (one) =>
        one.json === json &&
        one.key === key &&
        one.topic === topic &&
        one.stream === stream &&
        one.to === to,
    );
    if (index >= 0) publications.splice(index, 1);
    return index >= 0;
  }

  /** Takes one step of a subscription's catch-up, and sends it to the back of the queue. */
  #catchUp(subscription: Subscription, output: FeedOutput): number {
    const hadWork = !!subscription.steps || !subscription.synced || subscription.hasNewsAfter(0);
    const step = (subscription.steps ??= subscription.catchUp(output)).next();
    // A client of the first release is sent each snapshot in one piece.
    if (!step.done && !output.holdsPositions) return step.value;
    this.#dequeue(subscription);
    if (!step.done) {
      this.#enqueue(subscription);
      return step.value;
    }
    subscription.steps = undefined;
    const hasNews = subscription.hasNewsAfter(0);
    if (hadWork && subscription.throttle > 0) this.#coolDown(subscription);
    if (!hasNews && this.#mayFollow(subscription, output)) this.#release(subscription);
    else if (hadWork && !hasNews && !this.#isLate) this.#showPosition(subscription);
    this.#showStatus(subscription);
    if (hasNews) this.#enqueue(subscription);
    return 0;
  }

  #mayFollow({ canFollow, isKeyed }: Subscription, output: FeedOutput): boolean {
    if (!canFollow || !output.holdsPositions) return canFollow;
    // While the replay is late, states would be held again at their next update.
    return !(isKeyed && this.#isLate) && this.#journal.head >= this.#resumedAt;
  }

  #coolDown(subscription: Subscription): void {
    subscription.cooldown = setTimeout(() => {
      subscription.cooldown = undefined;
      this.#enqueue(subscription);
    }, subscription.throttle);
  }

  #enqueue(subscription: Subscription): void {
    const { isPaused, cooldown, audience, isKeyed } = subscription;
    if (isPaused || cooldown || (isKeyed && audience.status === 'loading')) return;
    (this.#catchingUp ??= new Set()).add(subscription);
    this.#output?.wake();
  }

  #dequeue(subscription: Subscription): void {
    if (this.#catchingUp?.delete(subscription) && this.#catchingUp.size === 0) {
      this.#catchingUp = undefined;
    }
  }

  #stop(subscription: Subscription): void {
    clearTimeout(subscription.cooldown);
    subscription.cooldown = subscription.steps = undefined;
    subscription.isPaused = true;
    this.#dequeue(subscription);
  }

  #hold(subscription: Subscription): void {
    if (subscription.isHeld) return;
    subscription.handledUpTo = Math.max(subscription.handledUpTo, this.#sentUpTo);
    subscription.isHeld = true;
    this.#heldCount++;
    if (this.#output?.holdsPositions) this.#showPosition(subscription);
    else this.#fallBehind();
  }

  #release(subscription: Subscription): void {
    subscription.isHeld = false;
    this.#heldCount--;
    this.#owesPosition ||= subscription.isKeyed && !this.#output?.holdsPositions;
    this.#showPosition(subscription);
  }

  #showPosition({ address, journal, handledUpTo: seq, isHeld }: Subscription): void {
    if (!this.#output?.holdsPositions) return;
    const epoch = journal === this.#journal ? undefined : journal.epoch;
    this.#output.notice({ t: 'position', ...address, epoch, seq, held: isHeld || undefined });
  }

  #showStatus(subscription: Subscription): void {
    const status = subscription.isPaused ? 'stale' : subscription.audience.status;
    if (status === subscription.shownStatus || !this.#output?.holdsPositions) return;
    subscription.shownStatus = status;
    if (status !== 'loading') this.#output.notice({ t: 'status', ...subscription.address, status });
  }
}

function keyOf({ id }: Audience, isThrottled: boolean): string {
  return isThrottled ? `~${id}` : id;
}
