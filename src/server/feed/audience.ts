import type { Address } from '../../channel/server-frames.js';
import type { Batch, Recipients } from './entry.js';
import type { EventHistory } from './event-history.js';
import type { StateStore } from './state-store.js';

/** A subscription, as its audience sees it. */
export interface Member {
  readonly feed: MemberFeed;
}

/** The feed that a subscription belongs to, as its audience sees it. */
export interface MemberFeed {
  offer(member: Member, batch: Batch): void;
  /** The audience's `status` has changed. */
  statusChanged(member: Member): void;
  /**
   * The journal is about to be replaced, so what comes next must be looked up in the new one.
   * @param hasHole - Some entries will never reach this node.
   */
  interrupt(hasHole: boolean): void;
}

export type AudienceStatus = 'loading' | 'live' | 'stale';

const MAIN: Address = {};
let lastStreamNumber = 0;

/** An address for a named stream that nothing else in this process has. */
export function newStreamAddress(): Address {
  return { s: ++lastStreamNumber };
}

/** The subscribers of one stream with one value of its params, or of one peer's direct sends. */
export class Audience {
  readonly members = new Set<Member>();
  #address: Address | undefined;
  #throttledAddress: Address | undefined;
  states: StateStore | undefined;
  history: EventHistory | undefined;
  /** Only the audience of a source is ever not `live`. */
  status: AudienceStatus = 'live';
  /** Its last number when its status last changed. A client that lacks that entry is not live yet. */
  statusSeq = 0;
  /** Its source has given nothing yet, so a snapshot would only take a returning client's states away. */
  isBlank = false;
  /** A running source keeps its audience, so that a client can resume after a brief cut. */
  hasSource = false;
  /** When a batch for it last said what time it was sent. */
  timedAt = -Infinity;

  constructor(
    readonly id: string,
    { stream, topic }: Recipients,
    /** No entry for this audience has a higher number. */
    public lastSeq: number,
    /** The highest sequence number evicted from the replay log for these subscribers. */
    public evictedUpTo: number,
    /** The highest sequence number of an evicted retirement. */
    public retirementsEvictedUpTo: number,
  ) {
    if (stream === undefined) this.#address = topic === undefined ? MAIN : { topic };
  }

  /** How frames name it. All its clients are told the same, so that they can share frames. */
  get address(): Address {
    return (this.#address ??= newStreamAddress());
  }

  /** Throttled clients share only snapshots. A client may watch both ways, so they have another address. */
  get throttledAddress(): Address {
    return (this.#throttledAddress ??= newStreamAddress());
  }

  shares(address: Address): boolean {
    return address === this.#address || address === this.#throttledAddress;
  }

  get isUnused(): boolean {
    const keepsNothing = this.states?.isEmpty !== false && this.history?.isEmpty !== false;
    return this.members.size === 0 && keepsNothing && !this.hasSource;
  }
}
