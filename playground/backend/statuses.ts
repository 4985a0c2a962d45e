import type { Server } from 'node:http';
import type { ActorSystem, Addr } from 'actorwire';
import { StatusWs } from 'actorwire/node';
import { statusChannel } from '../contract.js';
import type { Model } from './models.js';
import { Plant } from './plant.js';
import type { Tally } from './tally.js';

/** Joins the plant to its channel: statuses go out, and commands come back. */
export async function serveStatuses(server: Server, system: ActorSystem, tally: Addr<Tally>) {
  const revisions = new Map<string, number>();

  // #region dashboard
  const statuses = await StatusWs.listen(statusChannel, { server, path: '/statuses' });

  function publish({ name, entries }: Model): void {
    const revision = (revisions.get(name) ?? 0) + 1;
    revisions.set(name, revision);
    statuses.broadcast({ name, revision, time: Date.now(), entries });
  }

  const plant = system.spawn(() => new Plant({ publish, tally }), { name: 'plant' });
  statuses.received$.subscribe(({ message }) => plant.trySend('route', message));
  // #endregion

  return { statuses, plant };
}
