import { now } from '../core/env.js';
import { failure } from '../core/errors.js';
import type { BackplaneNode } from '../server/backplane.js';
import type { AccessReceiver } from './access/receiver.js';
import type { AccessRequests } from './access/requests.js';
import type { Decoder, StreamEntry } from './decoder.js';
import type { RemotePeers } from './presence/remote-peers.js';
import { hasPassed, join, NOWHERE, type Position } from './scripts/join.js';
import { beat, type Heartbeat } from './scripts/nodes.js';
import { putBack } from './scripts/put-back.js';
import { loadSnapshot } from './snapshot.js';
import type { Store } from './store.js';

/** Why reading cannot go on from where it is. `rolled back`: Redis has lost what was read. */
type Break = 'new epoch' | 'behind' | 'rolled back';

/** The most entries that one read takes from each Redis stream. */
const READ_COUNT = 256;

/** A change of access that is read later than this after it was made counts as missed. */
const MAX_ACCESS_LAG = 250;

const PUT_BACK_FAILURES = {
  late: 'This node was away from Redis too long to put its states back. Broadcast them again.',
  full: 'Some states were not put back, since Redis keeps maxKeys keys already.',
};

/** The parts of a backplane that the reader hands what it reads to. */
export interface Followers {
  readonly peers: RemotePeers;
  readonly access: AccessReceiver;
  readonly accessRequests: AccessRequests;
}

/** Follows the log, presence and changes of access for one node, and checks that it misses nothing. */
export class Reader {
  #cursor = '0-0';
  #waiters: { readonly target: Position; readonly resolve: () => void }[] = [];
  #isClosed = false;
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
    return new Promise((resolve) => this.#waiters.push({ target, resolve }));
  }

  close(): void {
    this.#isClosed = true;
    for (const { resolve } of this.#waiters.splice(0)) resolve();
  }

  async run(store: Store, working: () => void): Promise<never> {
    for (let why: Break | undefined; ;) {
      const seen = why === 'rolled back' ? { ...this.position, seq: Infinity } : this.position;
      const epoch = await join(store, seen, this.node);
      const canGoOn = !why && epoch === this.position.epoch;
      if (!canGoOn && !(await this.#restore(store, epoch))) continue;
      this.followers.peers.rejoined();
      this.followers.accessRequests.rejoined();
      why = await this.#follow(store, working);
    }
  }

  /** Replaces what the node knows with what Redis holds. Gives false if the epoch ended meanwhile. */
  async #restore(store: Store, epoch: string): Promise<boolean> {
    const { node } = this;
    const before = this.position;
    const hasLostData = before !== NOWHERE && before.epoch !== epoch;
    // The states go back first, so that this node's clients never see them missing.
    const outcome = hasLostData ? await putBack(store, epoch, before, node.states()) : 'done';
    const snapshot = outcome && (await loadSnapshot(store, this.decoder, epoch));
    if (!snapshot) return false;
    if (before === NOWHERE) await this.followers.access.start(store, snapshot);
    else await this.#applyMissedAccess(store);
    const hadStates = [...node.states()].length > 0;
    node.restore(snapshot);
    this.#cursor = snapshot.cursor;
    this.#advance({ epoch, seq: snapshot.head });

    const report = (text: string): void => node.report(failure('UNAVAILABLE', text));
    if (hasLostData) report('Redis has lost messages of this channel. Clients get a gap.');
    else if (before !== NOWHERE && (snapshot.log[0]?.seq ?? snapshot.head + 1) > before.seq + 1) {
      report('This node fell behind what Redis keeps, and its clients get a gap. Raise replay.');
    }
    if (outcome !== 'done' && hadStates) report(PUT_BACK_FAILURES[outcome]);
    return true;
  }

  async #applyMissedAccess({ connection, keys }: Store): Promise<void> {
    const { access } = this.followers;
    const args = ['XRANGE', keys.access, `(${access.cursor}`, '+'];
    await access.apply(await connection.send(args, connection.bulkTimeout), Infinity);
  }

  async #follow(store: Store, working: () => void): Promise<Break> {
    const { peers, accessRequests } = this.followers;
    const period = Math.ceil(Math.min(1000, peers.lease / 4));
    for (;;) {
      const beatAt = now();
      const heartbeat = await beat(store, this.position.epoch, peers.lease);
      if (!heartbeat) return 'new epoch';
      if (heartbeat.head < this.position.seq) return 'rolled back';
      accessRequests.updateNodes(heartbeat.statuses);
      await peers.updateNodes(store, heartbeat.versions);
      working();

      const nextBeat = now() + period;
      for (let wait = period; wait > 0; wait = Math.ceil(nextBeat - now())) {
        const streams = new Map(await this.#read(store, wait));
        const why = await this.#handle(store, streams, heartbeat, beatAt);
        if (why) return why;
      }
      // Faults found during `listen` are reported only here, once the caller can have subscribed.
      this.decoder.reportFaults();
    }
  }

  #read({ connection, keys }: Store, wait: number): Promise<[string, StreamEntry[]][] | null> {
    const { peers, access } = this.followers;
    const args = ['XREAD', 'COUNT', String(READ_COUNT), 'BLOCK', String(wait), 'STREAMS'];
    args.push(keys.log, keys.presence, keys.access, this.#cursor, peers.cursor, access.cursor);
    return connection.send(args, wait + connection.timeout);
  }

  /** Hands on the result of one read. Changes of access come before the messages read with them. */
  async #handle(
    store: Store,
    streams: ReadonlyMap<string, StreamEntry[]>,
    heartbeat: Heartbeat,
    beatAt: number,
  ): Promise<Break | undefined> {
    const { keys } = store;
    const { peers, access } = this.followers;
    const accessChanges = streams.get(keys.access);
    if (accessChanges) {
      const sinceBeat = now() - beatAt;
      await access.apply(accessChanges, heartbeat.now + Math.max(0, sinceBeat - MAX_ACCESS_LAG));
      // More changes may be waiting, so the messages are left for a later read.
      if (accessChanges.length === READ_COUNT) return undefined;
    } else if (access.cursor !== heartbeat.lastAccess) {
      access.skipTo(heartbeat.lastAccess);
    }

    const entries = streams.get(keys.log);
    if (!entries && this.position.seq < heartbeat.head) return 'behind';
    const why = entries && this.#append(entries);
    const presenceChanges = streams.get(keys.presence);
    if (!why && presenceChanges) await peers.apply(store, presenceChanges);
    return why;
  }

  #append(stored: readonly StreamEntry[]): Break | undefined {
    const { epoch } = this.position;
    let { seq } = this.position;
    let why: Break | undefined;
    for (const item of stored) {
      const batch = this.decoder.batch(item);
      if (batch) {
        if (batch.epoch !== epoch) why = 'new epoch';
        else if (batch.after !== seq) why = batch.after > seq ? 'behind' : 'rolled back';
        if (why) break;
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
    if (this.#waiters.length === 0) return;
    this.#waiters = this.#waiters.filter(({ target, resolve }) => {
      if (!hasPassed(position, target)) return true;
      resolve();
      return false;
    });
  }
}
