import type { EntityStore } from 'actorwire/entities';

/** An empty database for one test. */
export interface Database {
  /** A store on a connection of its own, as another process would have. */
  connect(): EntityStore;
  outage?: { begin(): unknown; end(): unknown };
}
