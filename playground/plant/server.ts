// The whole server of the plant: entities in SQLite, and one channel that shows and changes them.
import { ActorSystem } from 'actorwire';
import { spawnEntities, sqliteStore } from 'actorwire/entities';
import { StatusWs } from 'actorwire/node';
import Database from 'libsql';
import * as z from 'zod';
import { MachineId, plant, READING_PERIOD, Settings } from './contract.js';
import { Counter, Machine } from './entities.js';
import { MODELS, readSensor } from './sensors.js';

/** An alarm ends only below this share of the limit, so that noise does not raise it over and over. */
const ALL_CLEAR = 0.95;

/** Serves the plant on a free port of loopback, with its state in the SQLite file at `path`. */
export async function startPlant(path: string) {
  const database = new Database(path);
  // With these, a commit outlives the process without a wait for the disk. A power cut may undo it.
  database.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL');
  const system = new ActorSystem();
  system.errors$.subscribe((error) => console.error(error.message));

  // #region dashboard
  const store = sqliteStore(database);
  const machines = spawnEntities(system, 'machine', () => new Machine(), {
    state: Settings,
    initial: (id) => MODELS[MachineId.parse(id)].initial,
    store,
    // A machine that crashes stays down long enough to watch.
    supervision: { strategy: 'restart', backoff: { initial: 1500, max: 1500, random: () => 1 } },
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
        const { max } = MODELS[id].description.slider;
        if ((changes.level ?? 0) > max) throw error('TOO_HIGH', { max });
        return machines.get(id).once(requestId).ask('adjust', changes);
      },
      count: ({ tab }, { requestId }) => counters.get(tab).once(requestId).ask('add'),
    },
    // This is about ten seconds' worth, so that a long cut outlasts it. The default keeps two minutes.
    replay: { maxMessages: 450 },
  });

  const sensors = MachineId.options.map((id) => {
    const { description } = MODELS[id];
    const { label, unit, limit } = description.gauge;
    let wasOverLimit: boolean | undefined;

    return readSensor(id, machines.get(id).watch()).subscribe(({ time, value }) => {
      const isOverLimit = value > (wasOverLimit ? limit * ALL_CLEAR : limit);
      server.stream('statuses').broadcast({ id, time, value, isOverLimit, ...description });
      if (time % READING_PERIOD === 0) server.stream('readings', id).broadcast({ time, value });
      if (isOverLimit !== wasOverLimit) {
        const text = `${label} is ${isOverLimit ? `over ${limit} ${unit}` : 'normal'}`;
        server.stream('alarms').broadcast({ id, time, isOverLimit, text });
      }
      wasOverLimit = isOverLimit;
    });
  });
  // #endregion

  async function close(): Promise<void> {
    for (const sensor of sensors) sensor.unsubscribe();
    await server.close();
    await system.shutdown();
    database.close();
  }

  return { url: server.url, system, machines, close };
}
