/*
 * Spreads running entities over the nodes that have `rebalance`. Each of them tells the others its load
 * in every round. While some load is far from the mean, the fullest node hands a few entities to the
 * emptiest ones. Only one node gives at a time, and it then waits for new figures, so none overshoots.
 */
import { now, startTimer } from '../../core/env.js';
import type { Cancel } from '../../core/sink.js';

const ROUND = 500;
/** A node whose figure is older than this may have stalled, and is given nothing. */
const MAX_AGE = 3 * ROUND;
/** Nothing moves while every load is within this part of the mean. */
const TOLERANCE = 0.2;
/** A node moves this many entities at a time, or this part of its own if that is more. */
const MIN_BATCH = 32;
const BATCH_PART = 0.05;
/** How long a node leaves the giving to others once all its entities have stayed. */
const REST = 10_000;

/** What a node says of itself. */
export interface Load {
  readonly count: number;
  /** Its `version` option. A node of another version might refuse the states, or make them unreadable here. */
  readonly version: number;
  readonly canGive: boolean;
}

export interface Peer {
  readonly name: string;
  /** What the node has last said, and when. It has said nothing if it takes no part. */
  readonly heard: { readonly load: Load; readonly at: number } | undefined;
}

/** What a rebalancer needs of its router. */
export interface Balanced {
  /** The entities that run here. */
  readonly owned: ReadonlyMap<string, unknown>;
  readonly version: number;
  /** Tells the other nodes, and gives them with this node's name. It gives nothing outside a session. */
  announce(load: Load): { readonly self: string; readonly peers: readonly Peer[] } | undefined;
  /** Resolves to whether the entity has stopped. It gives nothing if the entity must stay for now. */
  stop(id: string): Promise<boolean> | undefined;
}

interface Share {
  readonly node: string;
  count: number;
  readonly canGive: boolean;
}

export class Rebalancer {
  readonly #router: Balanced;
  /** The entities that are stopping, and the node that is to get each. */
  readonly #heirs = new Map<string, string>();
  /** Each entity is asked in turn, so that those that stay do not hide the others. */
  #candidates: Iterator<string> | undefined;
  #hasMovedInTurn = false;
  #lastMoveAt = -Infinity;
  #restsUntil = -Infinity;
  #cancelRound: Cancel;

  constructor(router: Balanced) {
    this.#router = router;
    this.#cancelRound = startTimer(ROUND, () => this.#runRound());
  }

  /** An entity has stopped. This gives the node that is to have it, if it stopped for that. */
  takeHeir(id: string): string | undefined {
    const heir = this.#heirs.get(id);
    if (!this.#heirs.delete(id)) return undefined;
    this.#hasMovedInTurn = true;
    this.#lastMoveAt = now();
    return heir;
  }

  close(): void {
    this.#cancelRound();
    this.#heirs.clear();
  }

  #runRound(): void {
    this.#cancelRound = startTimer(ROUND, () => this.#runRound());
    const { owned, version } = this.#router;
    const time = now();
    const load = { count: owned.size, version, canGive: time >= this.#restsUntil };
    const group = this.#router.announce(load);
    if (!group || !load.canGive) return;
    const others: Share[] = [];
    for (const { name, heard } of group.peers) {
      if (heard?.load.version !== version || time - heard.at > MAX_AGE) continue;
      // A figure that was made just after a move may lack the entities that were on their way.
      if (heard.at < this.#lastMoveAt + ROUND / 2) return;
      others.push({ node: name, ...heard.load });
    }
    if (others.length > 0) this.#give({ node: group.self, ...load }, others);
  }

  #give(own: Share, others: readonly Share[]): void {
    for (const heir of this.#heirs.values())
      move(
        own,
        others.find(({ node }) => node === heir),
      );
    const all = [own, ...others];
    const mean = all.reduce((sum, { count }) => sum + count, 0) / all.length;
    if (all.every(({ count }) => Math.abs(count - mean) <= TOLERANCE * mean)) return;
    if (others.some((other) => other.canGive && isFuller(other, own))) return;

    const batch = Math.max(MIN_BATCH, BATCH_PART * own.count);
    while (this.#heirs.size < batch && own.count > mean) {
      const emptiest = others.reduce((a, b) => (isFuller(a, b) ? b : a));
      if (own.count - emptiest.count < 2 || !this.#stopNext(emptiest.node)) return;
      move(own, emptiest);
    }
  }

  /** Asks the next entity that may move to stop. It gives false once all have had their turn. */
  #stopNext(heir: string): boolean {
    this.#candidates ??= this.#router.owned.keys();
    for (let next; !(next = this.#candidates.next()).done;) {
      const id = next.value;
      const stopping = this.#heirs.has(id) ? undefined : this.#router.stop(id);
      if (!stopping) continue;
      this.#heirs.set(id, heir);
      void stopping.then((hasStopped) => hasStopped || this.#heirs.delete(id));
      return true;
    }
    if (!this.#hasMovedInTurn) this.#restsUntil = now() + REST;
    this.#hasMovedInTurn = false;
    this.#candidates = undefined;
    return false;
  }
}

function move(from: Share, to: Share | undefined): void {
  from.count--;
  if (to) to.count++;
}

function isFuller(a: Share, b: Share): boolean {
  return a.count === b.count ? a.node > b.node : a.count > b.count;
}
