// The whole server of the plant: entities in SQLite, and one channel that shows and changes them.
import { ActorSystem } from 'actorwire';
import { spawnEntities, sqliteStore } from 'actorwire/entities';
import { StatusWs } from 'actorwire/node';
import Database from 'libsql';
import { first, mergeMap, withLatestFrom } from 'rxjs';
import * as z from 'zod';
import { MachineId, plant, READING_PERIOD, SavedSettings, type Reading } from './contract.js';
import { Counter, Machine } from './entities.js';
import { isOverLimit, Log, Logbook } from './logbook.js';
import { MODELS, readSensor } from './sensors.js';

/** Serves the plant on a free port of loopback, with its state in the SQLite file at `path`. */
export async function startPlant(path: string) {
  const database = new Database(path);
  // With these, a commit outlives the process without a wait for the disk. A power cut may undo it.
  database.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL');
  const system = new ActorSystem();
  system.errors$.subscribe((error) => console.error(error.message));

  // #region dashboard
  const store = sqliteStore(database);
  const crashed = new Set<string>();
  const machines = spawnEntities(system, 'machine', () => new Machine(crashed), {
    state: SavedSettings,
    initial: (id) => ({ ...MODELS[MachineId.parse(id)].initial, revision: 0 }),
    store,
    // A machine restarts however often it crashes, and stays down long enough to watch.
    supervision: {
      strategy: 'restart',
      maxRestarts: Infinity,
      backoff: { initial: 1500, max: 1500, random: () => 1 },
    },
  });
  const logbooks = spawnEntities(system, 'log', () => new Logbook(), {
    state: Log,
    initial: () => ({ readings: [], alarms: [] }),
    store,
  });
  const counters = spawnEntities(system, 'counter', () => new Counter(), {
    state: z.int(),
    initial: () => 0,
    store,
    idleTimeout: 3000,
  });

  const server = await StatusWs.listen(plant, {
    streams: { settings: { source: (id) => machines.get(id).watch() } },
    requests: {
      // With once(), a request that is sent again gets its saved answer and does not run.
      adjust({ id, changes }, { requestId, error }) {
        const { max, unit } = MODELS[id].description.slider;
        if ((changes.level ?? 0) > max)
          throw error('TOO_HIGH', { max }, `The limit is ${max} ${unit}.`);
        return machines.get(id).once(requestId).ask('adjust', changes);
      },
      count: ({ tab }, { requestId }) => counters.get(tab).once(requestId).ask('add'),
    },
    // This is about ten seconds' worth, so that a long cut outlasts it. The default keeps two minutes.
    replay: { maxMessages: 450 },
  });

  const feeds = MachineId.options.flatMap((id) => {
    const { description } = MODELS[id];
    const log$ = logbooks.get(id).watch();

    const recording = log$
      .pipe(
        first(),
        mergeMap(({ readings }) => readSensor(id, machines.get(id).watch(), readings.at(-1))),
        withLatestFrom(log$),
      )
      .subscribe(([reading, log]) => {
        const flags = { isOverLimit: isOverLimit(log), isCrashed: crashed.has(id) };
        server.stream('statuses').broadcast({ id, ...reading, ...flags, ...description });
        if (reading.time % READING_PERIOD === 0) logbooks.get(id).tell('record', reading);
      });

    // Events are broadcast once they are saved. After a restart, the saved ones refill the history.
    let sentUpTo = 0;
    const isNew = ({ time }: Pick<Reading, 'time'>): boolean => time > sentUpTo;
    const publishing = log$.subscribe(({ readings, alarms }) => {
      for (const reading of readings.filter(isNew))
        server.stream('readings', id).broadcast(reading);
      for (const alarm of alarms.filter(isNew)) server.stream('alarms').broadcast(alarm);
      sentUpTo = readings.at(-1)?.time ?? 0;
    });
    return [recording, publishing];
  });
  // #endregion

  async function close(): Promise<void> {
    for (const feed of feeds) feed.unsubscribe();
    await server.close();
    await system.shutdown();
    database.close();
  }

  return { url: server.url, system, machines, close };
}
