// The soak's streams and entities, which share the process of server.js.
import { setTimeout as sleep } from 'node:timers/promises';
import { Entity, spawnEntities, sqliteStore } from 'actorwire/entities';
import { StatusWs } from 'actorwire/node';
import Database from 'libsql';
import { finalize, timer } from 'rxjs';
import { check, crash } from '../lib/check.js';
import { vehicle } from '../lib/vehicle.js';
import { Counter, streams, VEHICLES } from './contract.js';

const TICK = 100;
const FORGET_AFTER = 10_000;
const IDLE_WITHIN = 30_000;

const counts = { ticks: 0, sources: 0 };
const running = { sources: 0, entities: 0 };
let server, ticking;

class CounterEntity extends Entity {
  started() {
    running.entities++;
  }
  stopped() {
    running.entities--;
  }
  bump() {
    this.setState({ count: this.state.count + 1 });
    if (this.state.count === 2) this.setAlarm(Date.now() + FORGET_AFTER);
    return this.state.count;
  }
  alarm() {
    this.deleteState();
  }
}

function counted(source) {
  counts.sources++;
  running.sources++;
  return source.pipe(finalize(() => running.sources--));
}

function publish(tick) {
  const vehicles = server.stream('vehicles');
  if (tick > 0) vehicles.retire(vehicle(tick - 1, 0).id);
  for (let index = tick; index < tick + VEHICLES; index++) {
    vehicles.broadcast({ ...vehicle(index, tick), tick });
  }
  server.stream('log').broadcast(tick);
}

export async function serveStreams(system, replay) {
  const counters = spawnEntities(system, 'counter', () => new CounterEntity(), {
    state: Counter,
    initial: () => ({ count: 0 }),
    store: sqliteStore(new Database(':memory:')),
    idleTimeout: 500,
    once: { maxAge: FORGET_AFTER },
  });
  server = await StatusWs.listen(streams, {
    port: 0,
    replay,
    streams: {
      beats: { source: () => counted(timer(0, 50)) },
      counter: { source: (id) => counted(counters.get(String(id)).watch()) },
    },
    requests: {
      async bump(id, { requestId }) {
        const count = await counters.get(String(id)).once(requestId).ask('bump');
        if (count === 1) server.stream('receipts', id).broadcast(id);
        return count;
      },
    },
  });
  server.errors$.subscribe(crash);
  const began = performance.now();
  // By the clock, since the size of the replay log follows the rate.
  ticking = setInterval(() => {
    while (counts.ticks < (performance.now() - began) / TICK) publish(counts.ticks++);
  }, TICK);
  return server.url;
}

export function finishStreams() {
  clearInterval(ticking);
  return counts;
}

/** Fails unless every source and entity stops, once the visitors have gone. */
export async function streamsAreIdle() {
  const deadline = performance.now() + IDLE_WITHIN;
  while (running.sources + running.entities > 0 && performance.now() < deadline) await sleep(100);
  check('Running sources', running.sources, 0);
  check('Running entities', running.entities, 0);
  check('Keys', server.stats().queues.keys, VEHICLES);
}
