/*
 * Which broadcasts the manual allows a cluster to lose. A broadcast is safe once its node has read it
 * back, and it outlasts a loss of Redis's data if a node that had read it lives to put it back.
 * All times here are stamps, as are the ids of messages.
 */
import type { ServerNode } from './node.js';

interface Publisher {
  /** The times at which it had read back all that it had published. */
  readonly flushes: number[];
  /** The spans of its broadcasts that it has given up, or taken with it. */
  readonly doubts: [from: number, to: number][];
  /** When it last had all that Redis had. */
  caughtUpAt: number;
}

interface DataLoss {
  readonly at: number;
  /** The nodes that have yet to recover from it, each with when it had last caught up before. */
  readonly witnesses: Map<ServerNode, number>;
  /** What had its place by this time was put back. */
  safeUpTo: number;
}

export class Losses {
  readonly #publishers = new Map<ServerNode, Publisher>();
  readonly #dataLosses: DataLoss[] = [];
  /** When the order of broadcasts was last lost, with a lone node or with Redis's data. */
  lostOrderAt = 0;
  /** When a node last asked for states to be broadcast again. */
  shortfallAt = 0;

  /** When Redis last lost data. */
  get lostDataAt(): number {
    return this.#dataLosses.at(-1)?.at ?? 0;
  }

  started(node: ServerNode): void {
    this.#of(node);
  }

  flushed(node: ServerNode, at: number): void {
    this.#of(node).flushes.push(at);
  }

  gaveUp(node: ServerNode, at: number): void {
    const { flushes, doubts } = this.#of(node);
    doubts.push([flushes.at(-1) ?? 0, at]);
  }

  caughtUp(node: ServerNode, at: number): void {
    this.#of(node).caughtUpAt = at;
    for (const loss of this.#dataLosses) {
      loss.safeUpTo = Math.max(loss.safeUpTo, loss.witnesses.get(node) ?? 0);
      loss.witnesses.delete(node);
    }
  }

  lostData(at: number): void {
    const witnesses = [...this.#publishers].map(([node, one]) => [node, one.caughtUpAt] as const);
    this.#dataLosses.push({ at, witnesses: new Map(witnesses), safeUpTo: 0 });
    this.lostOrderAt = at;
  }

  /** Whether a broadcast may never have got its place in the order. */
  mayBeUnpublished(node: ServerNode, id: number): boolean {
    return this.#of(node).doubts.some(([from, to]) => from < id && id < to);
  }

  /** Whether Redis may have lost an event, with no one left to tell of the gap. */
  mayBeForgotten(node: ServerNode, id: number): boolean {
    return this.#lossesOf(node, id).some(({ witnesses }) => witnesses.has(node));
  }

  /** Whether a state may not be, or no longer be, in Redis although it is the latest of its key. */
  mayBeMissing(node: ServerNode, id: number): boolean {
    return (
      id < this.shortfallAt ||
      this.mayBeUnpublished(node, id) ||
      this.#lossesOf(node, id).length > 0
    );
  }

  /** After Redis has lost a state, only the nodes that had read it still know it. */
  mayGoBack(id: number, hasReconnected: boolean): boolean {
    return id < this.lostOrderAt && (id < this.shortfallAt || hasReconnected);
  }

  /** The losses of data after which no node is known to have put this broadcast back. */
  #lossesOf(node: ServerNode, id: number): DataLoss[] {
    if (id > this.lostOrderAt) return [];
    const placedAt = this.#of(node).flushes.find((time) => time > id) ?? Infinity;
    return this.#dataLosses.filter(({ at, safeUpTo }) => id < at && placedAt > safeUpTo);
  }

  #of(node: ServerNode): Publisher {
    let publisher = this.#publishers.get(node);
    if (!publisher)
      this.#publishers.set(node, (publisher = { flushes: [], doubts: [], caughtUpAt: 0 }));
    return publisher;
  }
}
