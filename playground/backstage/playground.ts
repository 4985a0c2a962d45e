/*
 * The stage around the plant. It outlives the plant's process, so that it can kill that one.
 *
 * page ── one port ─┬─ files
 *                   ├─ /backstage: the fault buttons
 *                   └─ Relay ── the process of the plant and the desk ── SQLite ── the clerk's process
 */
import { mkdir } from 'node:fs/promises';
import { createServer } from 'node:http';
import { dirname, resolve } from 'node:path';
import { StatusWs } from 'actorwire/node';
import { map, race, take, timer } from 'rxjs';
import { Clerk } from './clerk.js';
import { backstage } from './contract.js';
import { buildFiles, serveFiles } from './files.js';
import { listenFrom } from './listen.js';
import { PlantProcess } from './plant-process.js';
import { Relay } from './relay.js';

/** How long a kill waits for an answer to lose. A tab that is cut off gets none. */
const ANSWER_TIMEOUT = 2000;

const isForDesk = (url = ''): boolean => /^\/desk\b/.test(url);

/** Serves the playground on loopback, at `port` or the next one that is free. */
export async function startPlayground(port: number, database: string) {
  await mkdir(dirname(database), { recursive: true });
  const plant = new PlantProcess(resolve(database));
  const clerk = new Clerk();
  const relay = new Relay((url) => plant.ports?.[isForDesk(url) ? 'desk' : 'plant']);
  const files = serveFiles(await buildFiles());
  const front = createServer((request, response) =>
    isForDesk(request.url) ? relay.forward(request, response) : files(request, response),
  );

  // #region faults
  const faults = await StatusWs.listen(backstage, {
    noServer: true,
    maxRequests: 16,
    streams: { process: { source: () => plant.state$ }, clerk: { source: () => clerk.state$ } },
    requests: {
      cut: ({ tab }) => relay.fault('cut', tab),
      slow: ({ tab }) => relay.fault('slow', tab),
      // The kill comes at the worst moment: a command of the tab has run, and its answer has not arrived.
      kill: ({ tab }) =>
        tab === undefined
          ? plant.kill()
          : race(relay.loseAnswer(tab), timer(ANSWER_TIMEOUT)).pipe(
              take(1),
              map(() => plant.kill()),
            ),
      crash: () => plant.crashBoiler(),
      setClerk: (isWorking) => clerk.setWorking(isWorking),
    },
  });
  // #endregion

  front.on('upgrade', (request, socket, head) => {
    if (request.url === '/backstage') faults.handleUpgrade(request, socket, head);
    else relay.accept(request, socket, head);
  });

  async function close(): Promise<void> {
    await Promise.all([faults.close(), plant.close(), clerk.close()]);
    relay.close();
    front.close().closeAllConnections();
  }

  try {
    await plant.start();
    clerk.start(resolve(database));
    return { port: await listenFrom(front, port), plant, close };
  } catch (error) {
    await close();
    throw error;
  }
}
