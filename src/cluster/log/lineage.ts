/*
 * Redis can lose data more than once while a node is away, so a channel's history is not one line.
 * It branches at each loss, and joins where states are put back. A later position therefore need not
 * know all that an earlier one knew. A lineage says which positions some states do know of.
 */

/** A place in a channel's order. */
export interface Position {
  readonly epoch: string;
  readonly seq: number;
}

export const NOWHERE: Position = { epoch: '', seq: 0 };

/** The time at which an epoch began, with which its name begins. */
export function birthOf(epoch: string | undefined): number {
  return parseInt(epoch ?? '') || 0;
}

/** Whether a reader at `position` has read `target`, or never will. */
export function hasPassed(position: Position, target: Position): boolean {
  if (position.epoch === target.epoch) return position.seq >= target.seq;
  return !(parseInt(position.epoch) < parseInt(target.epoch));
}

export function isLater(position: Position, other: Position): boolean {
  if (position.epoch === other.epoch) return position.seq > other.seq;
  return birthOf(position.epoch) > birthOf(other.epoch);
}

/** Numbers that one run of Redis gave in one epoch. It is empty if `to` is below `from`. */
interface Span {
  readonly epoch: string;
  readonly from: number;
  readonly to: number;
}

/** Older spans are forgotten. A node that was away for so many failures has its states merged. */
export const MAX_SPANS = 64;

/** An immutable set of positions. */
export class Lineage {
  /** In the order of their beginnings, of which no two are the same. */
  readonly #spans: readonly Span[];

  constructor(spans: readonly Span[] = []) {
    const sorted = [...spans].sort(
      (a, b) => birthOf(a.epoch) - birthOf(b.epoch) || a.from - b.from || a.to - b.to,
    );
    const longest = new Map(sorted.map((span) => [`${span.epoch} ${span.from}`, span]));
    this.#spans = [...longest.values()].slice(-MAX_SPANS);
  }

  /** Reads what `toString` gave, and passes over anything else. */
  static parse(text = ''): Lineage {
    const matches = [...text.matchAll(/([^ ,]+) (\d+) (\d+)/g)];
    return new Lineage(
      matches.map(([, epoch = '', from, to]) => ({ epoch, from: Number(from), to: Number(to) })),
    );
  }

  /** There are no states before the first entry, so every lineage has that position. */
  has({ epoch, seq }: Position): boolean {
    const isAround = (span: Span): boolean => span.from <= seq && seq <= span.to;
    return seq === 0 || this.#spans.some((span) => span.epoch === epoch && isAround(span));
  }

  /** Adds `position`, and those before it back to where the numbering last skipped. */
  through({ epoch, seq }: Position): Lineage {
    if (!(seq > 0)) return this;
    const last = this.#spans.filter((span) => span.epoch === epoch && span.from <= seq).at(-1);
    return new Lineage([...this.#spans, { epoch, from: last?.from ?? 0, to: seq }]);
  }

  /** Notes that the numbering goes on at `position`, so that `through` leaves the skipped ones out. */
  skippingTo({ epoch, seq }: Position): Lineage {
    return seq > 0 ? new Lineage([...this.#spans, { epoch, from: seq, to: seq - 1 }]) : this;
  }

  union(other: Lineage): Lineage {
    return new Lineage([...this.#spans, ...other.#spans]);
  }

  toString(): string {
    return this.#spans.map(({ epoch, from, to }) => `${epoch} ${from} ${to}`).join();
  }
}
