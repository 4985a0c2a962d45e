import type { Cancel } from '../../core/sink.js';
import type { Journal } from './journal.js';

/** How far a client has read. */
export interface Position {
  readonly epoch: string;
  readonly seq: number;
}

/**
 * Calls `resolve` once this node has read as far as a client did on another, or knows that it never
 * will. If that is so already, it gives `undefined` and never calls it.
 */
export type WhenRead = (position: Position, resolve: () => void) => Cancel | undefined;

/** Where one client stands in a journal, across its connections and the journal's epochs. */
export class Cursor {
  readonly #journal: Journal;
  #epoch: string;
  /** Where the client said that it was. A client from a quicker node is ahead of the journal. */
  #resumedAt = 0;
  /** The client's position in a newer epoch than this node's. It applies if this node gets there too. */
  #elsewhere: Position | undefined;
  /** Everything up to here has been sent. It is not updated while the cursor is live. */
  seq: number;
  /** The cursor has reached the head, and moves on with each distribution. */
  isLive = false;
  /** The epoch whose end the client has been told of. */
  endedEpoch: string | undefined;

  constructor(journal: Journal) {
    this.#journal = journal;
    this.#epoch = journal.epoch;
    this.seq = journal.head;
  }

  get sentUpTo(): number {
    return this.isLive ? Math.max(this.seq, this.#journal.distributed) : this.seq;
  }

  get position(): Position {
    return { epoch: this.#epoch, seq: Math.max(this.sentUpTo, this.#resumedAt) };
  }

  /** Whether the client has read further, on another node, than this journal reaches. */
  get isAhead(): boolean {
    return this.#resumedAt > this.#journal.head;
  }

  /** How long ago the next entry was published. */
  lag(now: number): number {
    const { log } = this.#journal;
    const time = this.isLive ? undefined : log.at(log.indexAfter(this.seq))?.time;
    return Math.max(now - (time ?? now), 0);
  }

  moveTo({ epoch, seq }: Position): void {
    this.#epoch = epoch;
    this.#resumedAt = seq;
    this.seq = Math.min(seq, this.#journal.head);
  }

  /** The client comes from an epoch that this node does not have. Its welcome tells it of the gap. */
  arriveFrom(position: Position): void {
    this.#elsewhere = position;
    this.endedEpoch = position.epoch;
  }

  fallBehind(): void {
    this.seq = this.sentUpTo;
    this.isLive = false;
  }

  /** If the journal has begun a new epoch, moves there, and gives the position in it. */
  followEpoch(): Position | undefined {
    const { epoch } = this.#journal;
    if (epoch === this.#epoch) return undefined;
    const position = { epoch, seq: this.#elsewhere?.epoch === epoch ? this.#elsewhere.seq : 0 };
    this.endedEpoch = this.#epoch;
    this.moveTo(position);
    return position;
  }
}
