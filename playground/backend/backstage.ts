import type { Server } from 'node:http';
import type { ActorSystem, Addr } from 'actorwire';
import { StatusWs } from 'actorwire/node';
import { exhaustMap, map, timer } from 'rxjs';
import { toRows } from '../actor-rows.js';
import { backstageChannel } from '../contract.js';
import type { Plant } from './plant.js';
import type { Relay } from './relay.js';
import type { Tally } from './tally.js';

interface Stage {
  readonly system: ActorSystem;
  readonly plant: Addr<Plant>;
  readonly tally: Addr<Tally>;
  readonly relay: Relay;
}

/** Answers the page's requests to break things, and to see what came of it. */
export function serveBackstage(server: Server, { system, plant, tally, relay }: Stage) {
  return StatusWs.listen(backstageChannel, {
    server,
    path: '/backstage',
    maxRequests: 16,
    requests: {
      cut: ({ tab }) => relay.fault('cut', tab),
      slow: ({ tab }) => relay.fault('slow', tab),
      crash: () => plant.ask('crash', 'boiler'),
      runs: ({ tab }) => timer(0, 100).pipe(exhaustMap(() => tally.ask('runsOf', tab))),
      // #region actors
      // Nothing is counted until a page subscribes, or after it leaves.
      actors: () => system.inspect(500).pipe(map((tree) => toRows(tree))),
      // #endregion
    },
  });
}
