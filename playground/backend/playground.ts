/*
 * page ── one port ─┬─ files
 *                   └─ Relay ── three channels ── actors
 */
import { createServer } from 'node:http';
import { ActorSystem } from 'actorwire';
import { serveBackstage } from './backstage.js';
import { buildFiles, serveFiles } from './files.js';
import { listenFrom } from './listen.js';
import { servePulses } from './pulses.js';
import { Relay } from './relay.js';
import { serveStatuses } from './statuses.js';
import { Tally } from './tally.js';

/** Serves the playground on loopback, at `port` or the next one that is free. */
export async function startPlayground(port: number) {
  const front = createServer(serveFiles(await buildFiles()));
  const inner = createServer();
  const relay = new Relay(await listenFrom(inner, 0));
  front.on('upgrade', (request, socket, head) => relay.accept(request, socket, head));

  const system = new ActorSystem();
  system.errors$.subscribe((error) => console.log(error.message));
  const tally = system.spawn(() => new Tally(), { name: 'tally' });
  const { statuses, plant } = await serveStatuses(inner, system, tally);
  const pulses = await servePulses(inner, system);
  const backstage = await serveBackstage(inner, { system, plant, tally, relay });

  return {
    port: await listenFrom(front, port),
    async close(): Promise<void> {
      await system.shutdown({ timeout: 500 });
      await Promise.all([statuses.close(), pulses.close(), backstage.close()]);
      relay.close();
      for (const server of [front, inner]) server.close().closeAllConnections();
    },
  };
}
