import type { ActorSnapshot } from 'actorwire';
import type { ActorRow } from './contract.js';

/** A tree of actors as the rows of a table, each parent before its children. */
export function toRows(actors: readonly ActorSnapshot[], depth = 0): ActorRow[] {
  return actors.flatMap(({ children, ...actor }) => [
    { ...actor, depth },
    ...toRows(children, depth + 1),
  ]);
}
