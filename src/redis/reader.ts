import { failure } from '../core/errors.js';
import type { BackplaneNode } from '../server/backplane.js';
import type { Store } from './store.js';
import type { Decoder, StreamEntry } from './decoder.js';
import { loadHistory } from './history.js';
import { hasPassed, NOWHERE, type Position } from './position.js';
import type { RemotePeers } from './presence/remote-peers.js';
import { beat } from './scripts/beat.js';
import { join } from './scripts/join.js';
import { putBack } from './scripts/put-back.js';

/** Why reading cannot go on from where it is. `rolled back`: Redis has lost what was read. */
type Break = 'new epoch' | 'behind' | 'rolled back';

const PUT_BACK_FAILURES = {
  late: 'This node was away from Redis too long to put its states back. Broadcast them again.',
  full: 'Some states were not put back, since Redis keeps maxKeys keys already.',
};

/** Follows the stream for one node, and checks at each batch that nothing was missed. */
export class Reader {
  #position = NOWHERE;
  #cursor = '0-0';
  #waiters: { readonly target: Position; readonly resolve: () => void }[] = [];
  #isClosed = false;

  constructor(
    private readonly node: BackplaneNode,
    private readonly decoder: Decoder,
    private readonly peers: RemotePeers,
  ) {}

  /** Resolves once the node has `target`, or never will. */
  passed(target: Position): Promise<void> {
    if (this.#isClosed || hasPassed(this.#position, target)) return Promise.resolve();
    return new Promise((resolve) => this.#waiters.push({ target, resolve }));
  }

  close(): void {
    this.#isClosed = true;
    for (const { resolve } of this.#waiters.splice(0)) resolve();
  }

  async run(store: Store, working: () => void): Promise<never> {
    for (let why: Break | undefined; ;) {
      const seen = why === 'rolled back' ? { ...this.#position, seq: Infinity } : this.#position;
      const epoch = await join(store, seen, this.node);
      const canGoOn = !why && epoch === this.#position.epoch;
      if (!canGoOn && !(await this.#restore(store, epoch))) continue;
      this.peers.rejoined();
      why = await this.#follow(store, working);
    }
  }

  /** Gives false if the epoch ended meanwhile. */
  async #restore(store: Store, epoch: string): Promise<boolean> {
    const { node } = this;
    const before = this.#position;
    const hasLostData = before !== NOWHERE && before.epoch !== epoch;
    // The states go back first, so that this node's clients never see them missing.
    const outcome = hasLostData ? await putBack(store, epoch, before, node.states()) : 'done';
    const history = outcome && (await loadHistory(store, this.decoder, epoch));
    if (!history) return false;
    const hadStates = [...node.states()].length > 0;
    node.restore(history);
    this.#cursor = history.cursor;
    this.#advance({ epoch, seq: history.head });

    const report = (text: string): void => node.report(failure('UNAVAILABLE', text));
    if (hasLostData) report('Redis has lost messages of this channel. Clients get a gap.');
    else if (before !== NOWHERE && (history.log[0]?.seq ?? history.head + 1) > before.seq + 1) {
      report('This node fell behind what Redis keeps, and its clients get a gap. Raise replay.');
    }
    if (outcome !== 'done' && hadStates) report(PUT_BACK_FAILURES[outcome]);
    return true;
  }

  async #follow(store: Store, working: () => void): Promise<Break> {
    const { peers } = this;
    const period = Math.ceil(Math.min(1000, peers.lease / 4));
    for (;;) {
      const pulse = await beat(store, this.#position.epoch, peers.lease);
      if (!pulse) return 'new epoch';
      if (pulse.head < this.#position.seq) return 'rolled back';
      await peers.rollCall(store, pulse.nodes);
      working();

      const nextBeat = performance.now() + period;
      for (let wait = period; wait > 0; wait = Math.ceil(nextBeat - performance.now())) {
        const streams = new Map(await this.#read(store, wait));
        const entries = streams.get(store.keys.stream);
        if (!entries && this.#position.seq < pulse.head) return 'behind';
        const why = entries && this.#append(entries);
        if (why) return why;
        const changes = streams.get(store.keys.presence);
        if (changes) await peers.apply(store, changes);
      }
      // Not sooner, or faults found during `listen` would come before anyone can subscribe.
      this.decoder.reportFaults();
    }
  }

  #read(store: Store, wait: number): Promise<[string, StreamEntry[]][] | null> {
    const { keys } = store;
    const { timeout } = store.connection;
    const from = [keys.stream, keys.presence, this.#cursor, this.peers.cursor];
    const args = ['XREAD', 'COUNT', '256', 'BLOCK', String(wait), 'STREAMS', ...from];
    return store.connection.send(args, wait + timeout);
  }

  #append(stored: readonly StreamEntry[]): Break | undefined {
    const { epoch } = this.#position;
    let { seq } = this.#position;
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
    this.#position = position;
    if (this.#waiters.length === 0) return;
    this.#waiters = this.#waiters.filter(({ target, resolve }) => {
      if (!hasPassed(position, target)) return true;
      resolve();
      return false;
    });
  }
}
