import { NEVER, share, tap, type Observable } from 'rxjs';
import type { ActorSnapshot } from '../actor/system/inspection.js';
import { oneLine } from '../core/text.js';
import { pageOf, type ActorRow } from './contract.js';
import type { Subjects } from './options.js';

/** The actors of a system, which are looked at for as long as `changes$` has a subscriber. */
export class ActorTable {
  readonly changes$: Observable<unknown>;
  #rows: ActorRow[] = [];

  constructor(system: Subjects['system']) {
    this.changes$ = (system?.inspect() ?? NEVER).pipe(
      tap({ next: (tree) => (this.#rows = rowsOf(tree, 0)), finalize: () => (this.#rows = []) }),
      share(),
    );
  }

  page(offset: number, isFullestFirst: boolean): ActorRow[] {
    const rows = [...this.#rows];
    if (isFullestFirst) rows.sort((a, b) => b.mailboxDepth - a.mailboxDepth);
    return pageOf(rows, offset).map((row) => ({
      ...row,
      name: oneLine(row.name),
      depth: isFullestFirst ? 0 : row.depth,
    }));
  }
}

/** Each parent comes before its children. */
function rowsOf(actors: readonly ActorSnapshot[], depth: number): ActorRow[] {
  return actors.flatMap(({ children, ...actor }) => [
    { ...actor, depth },
    ...rowsOf(children, depth + 1),
  ]);
}
