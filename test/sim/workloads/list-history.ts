/* The check that a client only shows a list that the server had, and never an older one after a newer. */
import { isSameMessage, type Message } from '../contract.js';
import type { Random } from '../engine/random.js';
import type { Checker, Watch } from '../watch.js';
import type { Complaint } from '../workload.js';
import type { World } from '../world.js';

export type Rows = readonly Message[];

export interface ListVersion {
  /** The stamp of when it was committed or broadcast. */
  readonly id: number;
  readonly rows: Rows;
}

/** All that one list has been. Two versions can be equal, as when a row is moved and moved back. */
export class ListHistory {
  readonly versions: ListVersion[] = [{ id: 0, rows: [] }];

  get last(): ListVersion {
    return this.versions.at(-1)!;
  }

  /** The last rows, with some of them added, replaced, moved or removed. */
  edited(world: World, random: Random): Rows {
    const rows = [...this.last.rows];
    for (let left = random.scale(1, 4); left > 0; left--) {
      const key = `k${random.int(0, 7)}`;
      const index = rows.findIndex((row) => row.key === key);
      const [old] = index < 0 ? [] : rows.splice(index, 1);
      const edit = old ? random.pick(['replace', 'replace', 'move', 'remove']) : 'add';
      const place = edit === 'replace' ? index : random.int(0, rows.length);
      if (edit === 'remove') continue;
      rows.splice(place, 0, edit === 'move' ? old! : world.message(random, key));
    }
    return random.chance(0.04) ? [] : rows;
  }

  add(id: number, rows: Rows): void {
    this.versions.push({ id, rows });
  }
}

export function textOf(rows: Rows | undefined): string {
  return rows ? `[${rows.map(({ id }) => `#${id}`).join(' ')}]` : 'nothing';
}

export function isSameList(a: Rows, b: Rows): boolean {
  return a.length === b.length && a.every((row, index) => isSameMessage(row, b[index]));
}

export class ListChecker implements Checker {
  /** What the client shows, or `undefined` while it has no list. */
  rows: Rows | undefined;
  /** The earliest version that the client can be showing, given all that it has shown. */
  #floor = 0;
  #shownOn = 0;

  /** @param mayGoBack - Whether the manual allows an older list after the version with this id. */
  constructor(
    private readonly world: World,
    private readonly watch: Watch,
    private readonly history: ListHistory,
    private readonly mayGoBack: (id: number, hasReconnected: boolean) => boolean,
  ) {}

  message(rows: Rows): void {
    const { watch, world } = this;
    const { versions } = this.history;
    world.log(`${watch.name} shows ${textOf(rows)}`);
    let index = this.#find(rows, this.#floor);
    const hasReconnected = this.#shownOn !== watch.tab.connections;
    if (index < 0 && this.#find(rows, 0) < 0)
      return watch.fail('a list is one that the server had', `shows ${textOf(rows)}`);
    if (index < 0 && !this.mayGoBack(versions[this.#floor]!.id, hasReconnected))
      return watch.fail('no state goes back', `shows ${textOf(rows)} after ${textOf(this.rows)}`);
    if (index < 0) index = this.#find(rows, 0);
    for (const row of rows) {
      const before = this.rows?.find(({ id }) => id === row.id);
      if (!before) watch.delivered(row.id);
      else if (before !== row) watch.fail('an equal row is the same object', `has #${row.id} anew`);
    }
    this.rows = rows;
    this.#floor = index;
    this.#shownOn = watch.tab.connections;
  }

  latest(rows: Rows | undefined): void {
    if (!rows) this.rows = undefined;
  }

  /** Whether the client shows the version with this id, or a later one. */
  hasReached(id: number): boolean {
    const index = this.history.versions.findLastIndex((version) => version.id <= id);
    return !!this.rows && this.#find(this.rows, index) >= 0;
  }

  *unsettled(): Iterable<Complaint> {
    const { watch, history } = this;
    if (this.hasReached(history.last.id)) return;
    const detail = `${watch.name} shows ${textOf(this.rows)}, not ${textOf(history.last.rows)}`;
    yield ['nothing live stays wrong', detail, ...watch.about];
  }

  #find(rows: Rows, from: number): number {
    const { versions } = this.history;
    for (let index = from; index < versions.length; index++)
      if (isSameList(rows, versions[index]!.rows)) return index;
    return -1;
  }
}
