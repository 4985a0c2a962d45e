/*
 * A client of streams keeps a position for each subscription, so one may lag while the others go on.
 * A client of the first release, and a plain peer, have one position for everything. A feed treats
 * both alike, and tells its `Positions` what happens.
 */
import type { Cursor } from './cursor.js';
import type { Journal } from './journal.js';
import type { FeedOutput, Subscription } from './subscription.js';

/** How one connection's client keeps track of where it is. */
export interface Positions {
  /** Whether a held subscription holds up all the others. */
  readonly isShared: boolean;
  /** A subscription goes its own way from now on. */
  held(subscription: Subscription): void;
  /** A held subscription has got further. */
  moved(subscription: Subscription): void;
  /** A subscription follows the cursor from now on. */
  released(subscription: Subscription): void;
  /** The cursor has reached the head. */
  reachedHead(): void;
  /** Tells the client whether a subscription is live or stale, if that has changed. */
  showStatus(subscription: Subscription): void;
  /** Whether the cursor may move while this many subscriptions are held. */
  mayReplay(heldCount: number): boolean;
  /** Whether a subscription that has caught up, and is able to follow the cursor, should do so now. */
  mayFollow(subscription: Subscription, isLate: boolean): boolean;
  /** How much of its turn a catch-up has used by sending this many bytes. */
  costOf(bytes: number): number;
}

export function positionsFor(output: FeedOutput, cursor: Cursor, journal: Journal): Positions {
  return output.holdsPositions
    ? new OwnPositions(output, cursor, journal)
    : new SharedPosition(output, cursor);
}

class OwnPositions implements Positions {
  readonly isShared = false;

  constructor(
    private readonly output: FeedOutput,
    private readonly cursor: Cursor,
    private readonly journal: Journal,
  ) {}

  held(subscription: Subscription): void {
    this.moved(subscription);
  }

  moved({ address, journal, handledUpTo: seq, isHeld }: Subscription): void {
    const epoch = journal === this.journal ? undefined : journal.epoch;
    this.output.notice({ t: 'position', ...address, epoch, seq, held: isHeld || undefined });
  }

  released(subscription: Subscription): void {
    this.moved(subscription);
  }

  reachedHead(): void {}

  showStatus(subscription: Subscription): void {
    const { status, address } = subscription;
    if (status === subscription.shownStatus) return;
    subscription.shownStatus = status;
    if (status !== 'loading') this.output.notice({ t: 'status', ...address, status });
  }

  mayReplay(): boolean {
    return true;
  }

  mayFollow({ isKeyed }: Subscription, isLate: boolean): boolean {
    // While the replay is late, states would be held again at their next update.
    return !(isKeyed && isLate) && !this.cursor.isAhead;
  }

  costOf(bytes: number): number {
    return bytes;
  }
}

class SharedPosition implements Positions {
  readonly isShared = true;
  /** A catch-up of states carries no numbers, so the client has yet to hear how far that took it. */
  #owesPosition = false;

  constructor(
    private readonly output: FeedOutput,
    private readonly cursor: Cursor,
  ) {}

  held(): void {
    this.cursor.fallBehind();
    this.output.wake();
  }

  moved(): void {}

  released({ isKeyed }: Subscription): void {
    this.#owesPosition ||= isKeyed;
  }

  reachedHead(): void {
    if (this.#owesPosition) this.output.notice({ t: 'at', seq: this.cursor.seq });
    this.#owesPosition = false;
  }

  showStatus(): void {}

  /** The one position must not pass what a held subscription is still owed. */
  mayReplay(heldCount: number): boolean {
    return heldCount === 0;
  }

  mayFollow(): boolean {
    return true;
  }

  /** Such a client reads one snapshot at a time, so a catch-up keeps its turn to the end. */
  costOf(): number {
    return 0;
  }
}
