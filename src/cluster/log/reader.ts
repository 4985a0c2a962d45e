import { now } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import type { BackplaneNode } from '../../server/backplane.js';
import type { AccessReceiver } from '../access/receiver.js';
import type { AccessRequests } from '../access/requests.js';
import type { ChannelStore, Heartbeat, NewRecords, StoredRecord } from '../driver.js';
import type { Membership } from '../membership.js';
import type { RemotePeers } from '../presence/remote-peers.js';
import type { Decoder } from './decoder.js';
import { join } from './join.js';
import { hasPassed, Lineage, NOWHERE, type Position } from './lineage.js';
import { putBack, type Shortfall } from './put-back.js';
import { loadSnapshot } from './snapshot.js';

/** Why reading cannot go on from where it is. `rolled back`: Redis has lost what was read. */
type Break = 'new epoch' | 'behind' | 'rolled back';

/** The most records that one read takes of the log, of presence and of access. */
const READ_COUNT = 256;

/** A change of access that is read later than this after it was made counts as missed. */
const MAX_ACCESS_LAG = 250;

const SHORTFALLS: Record<Shortfall, string> = {
  merged:
    'Redis lost data more than once while nodes were apart, so their states were merged. Some may be out of date or retired. Broadcast them again.',
  late: 'This node was away from Redis too long to put its states back. Broadcast them again.',
  full: 'Some states were not put back, since Redis keeps maxKeys keys already.',
};

/** The parts of a backplane that the reader hands what it reads to. */
export interface Followers {
  readonly membership: Membership;
  readonly peers: RemotePeers;
  readonly access: AccessReceiver;
  readonly accessRequests: AccessRequests;
}

interface Waiter {
  readonly target: Position;
  /** It also ends once the node has all that Redis had at a heartbeat after this time. */
  readonly since: number;
  readonly resolve: () => void;
}

/** Follows the log, presence and changes of access for one node, and checks that it misses nothing. */
export class LogReader {
  #cursor = '0-0';
  readonly #waiters = new Set<Waiter>();
  #isClosed = false;
  /** With `position`, all that the node's states know of. */
  #lineage = new Lineage();
  /** What went wrong in putting states back. It is reported once the node has reloaded. */
  readonly #shortfalls = new Set<Shortfall>();
  /** The node has every entry up to here. */
  position = NOWHERE;

  constructor(
    private readonly node: BackplaneNode,
    private readonly decoder: Decoder,
    private readonly followers: Followers,
  ) {}

  /** Resolves once the node has `target`, or never will. */
  passed(target: Position): Promise<void> {
    if (this.#isClosed || hasPassed(this.position, target)) return Promise.resolve();
    return new Promise((resolve) => this.#waiters.add({ target, since: Infinity, resolve }));
  }

  /** As `BackplaneLink.whenRead`. A client may name a position that Redis has lost, or never had. */
  whenRead(target: Position, resolve: () => void): Cancel | undefined {
    if (this.#isClosed || hasPassed(this.position, target)) return undefined;
    const waiter = { target, since: now(), resolve };
    this.#waiters.add(waiter);
    return () => void this.#waiters.delete(waiter);
  }

  close(): void {
    this.#isClosed = true;
    this.#release(() => true);
  }

  async run(store: ChannelStore, working: () => void): Promise<never> {
    for (let why: Break | undefined; ;) {
      this.node.fellBehind();
      const seen = why === 'rolled back' ? { ...this.position, seq: Infinity } : this.position;
      const epoch = await join(store, seen, this.node);
      const canGoOn = !why && epoch === this.position.epoch;
      if (!canGoOn && !(await this.#restore(store, epoch))) continue;
      this.followers.membership.rejoined();
      this.followers.peers.rewind();
      why = await this.#follow(store, working);
    }
  }

  /** Replaces what the node knows with what Redis holds. Gives false if the epoch ended meanwhile. */
  async #restore(store: ChannelStore, epoch: string): Promise<boolean> {
    const { node } = this;
    const before = this.position;
    const hasLostData = before !== NOWHERE && before.epoch !== epoch;
    // The states go back first, so that this node's clients never see them missing.
    if (hasLostData && !(await this.#putBack(store, epoch))) return false;
    const snapshot = await loadSnapshot(store, this.decoder, epoch);
    if (!snapshot) return false;
    const { access } = this.followers;
    if (before === NOWHERE) await access.start(store, snapshot);
    else await access.apply(await store.loadAccessChanges(access.cursor), Infinity);
    node.restore(snapshot);
    this.#lineage = snapshot.lineage;
    this.#cursor = snapshot.cursor;
    this.#advance({ epoch, seq: snapshot.head });

    const report = (text: string): void => node.report(failure('UNAVAILABLE', text));
    if (hasLostData) report('Redis has lost messages of this channel. Clients get a gap.');
    else if (before !== NOWHERE && (snapshot.log[0]?.seq ?? snapshot.head + 1) > before.seq + 1) {
      report('This node fell behind what Redis keeps, and its clients get a gap. Raise replay.');
    }
    for (const shortfall of this.#shortfalls) report(SHORTFALLS[shortfall]);
    this.#shortfalls.clear();
    return true;
  }

  #putBack(store: ChannelStore, epoch: string): Promise<boolean> {
    const { position, node } = this;
    const offer = {
      position,
      lineage: this.#lineage.through(position),
      states: () => node.states(),
    };
    return putBack(store, epoch, offer, (shortfall) => this.#shortfalls.add(shortfall));
  }

  async #follow(store: ChannelStore, working: () => void): Promise<Break> {
    const { membership, peers, access, accessRequests } = this.followers;
    const period = Math.ceil(Math.min(1000, membership.term.lease / 4));
    for (;;) {
      const beatAt = now();
      const heartbeat = await store.beat(this.position.epoch, membership.term);
      if (!heartbeat) return 'new epoch';
      if (heartbeat.head < this.position.seq) return 'rolled back';
      membership.update(heartbeat);
      accessRequests.excuseClosedNodes();
      await peers.updateNodes(store, heartbeat.versions);
      working();

      const nextBeat = now() + period;
      let hasLineage = false;
      for (let wait = period; wait > 0; wait = Math.ceil(nextBeat - now())) {
        // Once this node has read what others put back, its states know of all that theirs did.
        if (!hasLineage && this.position.seq >= heartbeat.head) {
          this.#lineage = this.#lineage.union(Lineage.parse(heartbeat.lineage));
          hasLineage = true;
          this.node.caughtUp();
          this.#release(({ since }) => since < beatAt);
        }
        const cursors = { log: this.#cursor, presence: peers.cursor, access: access.cursor };
        const records = await store.read(cursors, READ_COUNT, wait);
        const why = await this.#handle(store, records, heartbeat, beatAt);
        if (why) return why;
      }
      // Faults found during `listen` are reported only here, once the caller can have subscribed.
      this.decoder.reportFaults();
    }
  }

  /** Hands on the result of one read. Changes of access come before the messages read with them. */
  async #handle(
    store: ChannelStore,
    { log: entries, presence: presenceChanges, access: accessChanges }: NewRecords,
    heartbeat: Heartbeat,
    beatAt: number,
  ): Promise<Break | undefined> {
    const { peers, access } = this.followers;
    if (accessChanges) {
      const sinceBeat = now() - beatAt;
      await access.apply(accessChanges, heartbeat.now + Math.max(0, sinceBeat - MAX_ACCESS_LAG));
      // More changes may be waiting, so the messages are left for a later read.
      if (accessChanges.length === READ_COUNT) return undefined;
    } else if (access.cursor !== heartbeat.lastAccess) {
      access.skipTo(heartbeat.lastAccess);
    }

    if (!entries && this.position.seq < heartbeat.head) return 'behind';
    const why = entries && this.#append(entries);
    if (!why && presenceChanges) await peers.apply(store, presenceChanges);
    return why;
  }

  #append(stored: readonly StoredRecord[]): Break | undefined {
    const { epoch } = this.position;
    let { seq } = this.position;
    let why: Break | undefined;
    for (const item of stored) {
      const batch = this.decoder.batch(item);
      if (batch) {
        if (batch.epoch !== epoch) why = 'new epoch';
        else if (batch.after !== seq) why = batch.after > seq ? 'behind' : 'rolled back';
        if (why) break;
        if (batch.seq > seq + 1) {
          this.#lineage = this.#lineage
            .through({ epoch, seq })
            .skippingTo({ epoch, seq: batch.seq });
        }
        for (const entry of this.decoder.entries(batch)) this.node.append(entry);
        seq = batch.seq + batch.lines.length - 1;
      }
      this.#cursor = item[0];
    }
    this.decoder.reportFaults();
    this.node.flush();
    this.#advance({ epoch, seq });
    return why;
  }

  #advance(position: Position): void {
    this.position = position;
    if (this.#waiters.size > 0) this.#release(({ target }) => hasPassed(position, target));
  }

  #release(isDue: (waiter: Waiter) => boolean): void {
    for (const waiter of this.#waiters) {
      if (isDue(waiter) && this.#waiters.delete(waiter)) waiter.resolve();
    }
  }
}
