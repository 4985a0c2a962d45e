import type { Member, Run } from './audience.js';
import type { Entry } from './entry.js';
import type { Journal } from './journal.js';
import { Seat, type Notice } from './seat.js';

/** The connection that a feed writes to. */
export interface Outlet {
  /** Whether it can take one more entry or notice. */
  readonly hasRoom: boolean;
  /** Takes a whole run, or returns false. */
  take(run: Run): boolean;
  /** @param inOrder - Nothing before it is owed, so the client may resume from it. */
  entry(entry: Entry, inOrder: boolean): void;
  notice(notice: Notice): void;
  /** Asks for a call of `pump`. */
  wake(): void;
}

/** How far a client says that it has read. */
export interface Position {
  readonly epoch: string;
  readonly seq: number;
  readonly synced?: boolean | undefined;
}

/** A client whose next state is older than this is behind, and skips to the latest of each key. */
export const MAX_LAG = 500;

/**
 * One client's cursor in the journal. A live feed is handed each run as it comes. One that had no
 * room reads on from the replay log, so a slow client costs a number, not a queue.
 */
export class Feed implements Member {
  readonly #journal: Journal;
  readonly #peer: string;
  readonly #main: Seat;
  #topics: Map<string, Seat> | undefined;
  #outlet: Outlet | undefined;
  #epoch: string;
  /** Everything up to here was sent. A live feed does not keep it up to date. */
  #cursor: number;
  #gap: Notice | undefined;
  /** States on their way, outside the order of the log. */
  #round: Iterator<Entry | Notice> | undefined;
  #mustSkip = false;
  /** The states that a round sent ahead of the cursor, so that no older one follows them. */
  #sentAhead: Map<string, number> | undefined;
  isLive = false;
  /** Where the client stood in another epoch, which a node that lags may yet enter. */
  elsewhere: Position | undefined;

  /** @param since - Nothing up to here is owed. */
  constructor(journal: Journal, peer: string, since = journal.head) {
    this.#journal = journal;
    this.#peer = peer;
    this.#epoch = journal.epoch;
    this.#cursor = since;
    const everyone = journal.join({ topic: undefined, to: undefined }, this);
    const own = journal.join({ topic: undefined, to: peer }, this);
    this.#main = new Seat(undefined, [everyone, own], since, false);
  }

  get position(): Position {
    const seq = this.isLive ? Math.max(this.#cursor, this.#journal.distributed) : this.#cursor;
    return { epoch: this.#epoch, seq };
  }

  attach(outlet: Outlet): void {
    this.#outlet = outlet;
    outlet.wake();
  }

  detach(): void {
    this.#outlet = undefined;
    this.fallBehind();
  }

  /** Goes back to where the client really is, since what was sent after that may be lost. */
  rewind({ epoch, seq, synced = false }: Position): void {
    this.#epoch = epoch;
    this.#cursor = seq;
    this.#main.synced = synced;
    for (const seat of this.#seats()) seat.dealtWith = 0;
    this.#round = this.#sentAhead = this.#gap = undefined;
    // A round may have taken the client's states past its position, and they must not go back.
    this.#mustSkip = true;
  }

  announceGap(reason: 'expired'): void {
    this.#gap = { t: 'gap', reason };
  }

  /** Whether something that was sent to this peer alone may have left the replay log unread. */
  get mayHaveLostDirectSends(): boolean {
    return (this.#main.audiences[1]?.forgotten ?? 0) > this.#cursor;
  }

  isIn(topic: string): boolean {
    return this.#topics?.has(topic) ?? false;
  }

  /** Keeps the seat that it has in `topic`, if any. Otherwise entries after `since` are owed. */
  join(topic: string, since: number, synced: boolean): void {
    this.fallBehind();
    const seat = this.#topics?.get(topic);
    if (seat) {
      seat.synced = synced;
    } else {
      const audience = this.#journal.join({ topic, to: undefined }, this);
      (this.#topics ??= new Map()).set(topic, new Seat(topic, [audience], since, synced));
    }
  }

  leave(topic: string): void {
    if (this.#topics?.delete(topic)) this.#journal.leave({ topic, to: undefined }, this);
  }

  close(): void {
    this.detach();
    for (const topic of this.#topics?.keys() ?? []) this.leave(topic);
    this.#journal.leave({ topic: undefined, to: this.#peer }, this);
    this.#journal.leave({ topic: undefined, to: undefined }, this);
  }

  offer(run: Run): void {
    if (!this.isLive) return;
    // A client that came from a faster node may have some of the run already.
    if (run.firstSeq > this.#cursor && this.#outlet?.take(run)) return;
    this.fallBehind();
    this.#cursor = Math.max(this.#cursor, run.firstSeq - 1);
  }

  fallBehind(): void {
    this.#cursor = this.position.seq;
    this.isLive = false;
    this.#outlet?.wake();
  }

  /** For a client that cannot wait for the next distribution: the next `pump` reads on from the log. */
  hurry(): void {
    if (this.isLive && this.position.seq < this.#journal.head) this.fallBehind();
  }

  /** Sends what is owed until the outlet is full or the feed is live. Call it after `age`. */
  pump(now: number): void {
    const outlet = this.#outlet;
    if (!outlet) return;
    if (this.#epoch !== this.#journal.epoch) this.#startOver();
    while (!this.isLive && outlet.hasRoom) {
      if (this.#gap) outlet.notice(this.#gap);
      this.#gap = undefined;
      if (this.#round) this.#continueRound(this.#round, outlet);
      else if (this.#journal.isKeyed) this.#pumpStates(outlet, now);
      else this.#pumpEvents(outlet);
    }
  }

  #seats(): Seat[] {
    return [this.#main, ...(this.#topics?.values() ?? [])];
  }

  #startOver(): void {
    const { epoch } = this.#journal;
    const seq = this.elsewhere?.epoch === epoch ? this.elsewhere.seq : 0;
    this.rewind({ epoch, seq });
    for (const seat of this.#seats()) Object.assign(seat, { since: 0, synced: false });
    this.#gap = { t: 'gap', reason: 'restart', epoch, seq };
  }

  #pumpEvents(outlet: Outlet): void {
    for (const seat of this.#seats()) {
      const lost = seat.lostAfter(this.#cursor);
      if (lost === 0) continue;
      seat.dealtWith = lost;
      this.announceGap('expired');
    }
    if (!this.#gap) this.#replay(outlet, -Infinity);
  }

  #pumpStates(outlet: Outlet, now: number): void {
    const seats = this.#seats();
    const unsynced = seats.filter((seat) => !seat.synced);
    if (this.#mustSkip || seats.some((seat) => seat.lostAfter(this.#cursor))) {
      this.#round = this.#catchUp(seats, true);
    } else if (unsynced.length > 0) {
      this.#round = this.#catchUp(unsynced, false);
    } else {
      this.#replay(outlet, now - MAX_LAG);
    }
  }

  /** Sends entries from the log, unless the next is from before `notBefore`. */
  #replay(outlet: Outlet, notBefore: number): void {
    const { log, head } = this.#journal;
    for (let index = log.indexAfter(this.#cursor), entry; (entry = log.at(index)); index++) {
      if (this.#owes(entry)) {
        this.#mustSkip = entry.time < notBefore;
        if (this.#mustSkip || !outlet.hasRoom) return;
        outlet.entry(entry, true);
      }
      this.#cursor = entry.seq;
    }
    this.#cursor = Math.max(this.#cursor, head);
    this.#sentAhead = undefined;
    this.isLive = true;
  }

  #owes(entry: Entry): boolean {
    if (entry.to !== undefined && entry.to !== this.#peer) return false;
    const seat = this.#seatIn(entry.topic);
    return !!seat?.owes(entry.seq) && entry.seq > (this.#sentAhead?.get(slotOf(entry)) ?? -1);
  }

  #seatIn(topic: string | undefined): Seat | undefined {
    return topic === undefined ? this.#main : this.#topics?.get(topic);
  }

  *#catchUp(seats: readonly Seat[], movesCursor: boolean): Generator<Entry | Notice> {
    const { head } = this.#journal;
    for (const seat of seats) {
      let inSnapshot = false;
      for (const item of seat.catchUp(this.#cursor, head)) {
        if (this.#seatIn(seat.topic) !== seat) break;
        if ('t' in item) inSnapshot = true;
        else if (!this.#noteSent(item, head) && !inSnapshot) continue;
        yield item;
      }
    }
    if (!movesCursor) return;
    this.#mustSkip = false;
    this.#cursor = Math.max(this.#cursor, head);
    for (const [slot, seq] of this.#sentAhead ?? []) if (seq <= head) this.#sentAhead?.delete(slot);
    yield { t: 'at', seq: this.#cursor };
  }

  /** Returns false if an earlier round sent this very entry. */
  #noteSent(entry: Entry, head: number): boolean {
    if (this.#sentAhead?.get(slotOf(entry)) === entry.seq) return false;
    if (entry.seq > head) (this.#sentAhead ??= new Map()).set(slotOf(entry), entry.seq);
    return true;
  }

  #continueRound(round: Iterator<Entry | Notice>, outlet: Outlet): void {
    const step = round.next();
    if (step.done) this.#round = undefined;
    else if ('t' in step.value) outlet.notice(step.value);
    else outlet.entry(step.value, false);
  }
}

function slotOf({ topic = '', key }: Entry): string {
  return `${topic.length}:${topic}${key}`;
}
