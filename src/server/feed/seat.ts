import type { ServerFrame } from '../../channel/server-frames.js';
import type { Audience } from './audience.js';
import type { Entry } from './entry.js';

/** A frame about the feed itself. */
export type Notice = Extract<ServerFrame, { t: 'at' | 'gap' | 'snapshot' | 'synced' }>;

/** A client's place in the main stream, or in one topic. */
export class Seat {
  /** A gap or a round of states has dealt with everything up to here, unless that was lost in a cut. */
  dealtWith = 0;

  constructor(
    readonly topic: string | undefined,
    /** The main stream has two, everyone and the peer itself, which share one set of keys. */
    readonly audiences: readonly Audience[],
    /** Entries up to here are not owed to the client. */
    public since: number,
    /** The client holds a whole snapshot, and needs only changes. */
    public synced: boolean,
  ) {}

  owes(seq: number): boolean {
    return seq > this.since && seq > this.dealtWith;
  }

  /** The last entry that is owed after `cursor` but has left the replay log, or 0. */
  lostAfter(cursor: number): number {
    let lost = 0;
    for (const { forgotten } of this.audiences) lost = Math.max(lost, forgotten);
    return lost > cursor && this.owes(lost) ? lost : 0;
  }

  /** What brings a client's states from `cursor` up to at least `head`: changes, or else a snapshot. */
  *catchUp(cursor: number, head: number): Generator<Entry | Notice> {
    const known = Math.max(cursor, this.since, this.dealtWith);
    const knowsRetirements = (): boolean =>
      this.audiences.every((a) => a.forgottenRetirement <= known);
    if (this.synced && knowsRetirements()) {
      for (const entry of this.#latest()) if (entry.seq > known) yield entry;
    }
    // Checked again, since a retirement may have been forgotten while a slow client read the above.
    if (!this.synced || !knowsRetirements()) {
      const { topic } = this;
      yield { t: 'snapshot', topic };
      for (const entry of this.#latest()) if (entry.json !== undefined) yield entry;
      yield { t: 'synced', topic };
      this.synced = true;
    }
    this.dealtWith = head;
  }

  /** Each key's entry is read when its turn comes, so it is as fresh as can be, and none starves. */
  *#latest(): Generator<Entry> {
    const [shared, own] = this.audiences;
    const newest = (key: string): Entry | undefined => {
      const broadcast = shared?.states?.get(key);
      const direct = own?.states?.get(key);
      return direct && (!broadcast || direct.seq >= broadcast.seq) ? direct : broadcast;
    };
    const ownKeys = new Set(own?.states?.keys());
    // Keys added meanwhile are left to the next round, or a feed of new keys would never end this one.
    let left = shared?.states?.size ?? 0;
    for (const key of shared?.states?.keys() ?? []) {
      if (left-- === 0) break;
      if (!ownKeys.has(key)) yield newest(key) as Entry;
    }
    for (const key of ownKeys) {
      const entry = newest(key);
      if (entry) yield entry;
    }
  }
}
