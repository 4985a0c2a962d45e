import { setTimeout as sleep } from 'node:timers/promises';
import { ActorSystem } from 'actorwire';
import { Entity, postgresStore, spawnEntities, sqliteStore } from 'actorwire/entities';
import { redisStore } from 'actorwire/redis';
import Database from 'libsql';
import pg from 'pg';
import * as z from 'zod';
import { check, crash } from '../lib/check.js';
import { perSecond } from '../lib/timing.js';

const STEPS = ['new', 'charging', 'shipping', 'done'];
const idOf = (n) => `order ${String(n).padStart(7, '0')}`;

const STORES = {
  SQLite(file) {
    const database = new Database(file);
    database.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL');
    return sqliteStore(database);
  },
  Postgres: (url) => postgresStore(new pg.Pool({ connectionString: url })),
  Redis: (url) => redisStore({ url }),
};

class Order extends Entity {
  place(step) {
    this.setState({ step });
    this.ctx.schedule('expiry', Date.now() + 3_600_000, 'place', 'expired');
  }
}

function openOrders(store) {
  const system = new ActorSystem();
  system.errors$.subscribe(crash);
  return spawnEntities(system, 'order', () => new Order(), {
    state: z.object({ step: z.string() }),
    initial: () => ({ step: 'new' }),
    indexes: { step: (order) => order.step },
    store,
  });
}

export async function fill(kind, place, count) {
  const orders = openOrders(STORES[kind](place));
  for (let n = 0; n < count;) {
    const calls = [];
    for (; calls.length < 1000 && n < count; n++)
      calls.push(orders.get(idOf(n)).ask('place', STEPS[n % STEPS.length]));
    await Promise.all(calls);
  }
  await orders.close();
}

/** Pages through one step again and again. The note gives the first call, which waits for a pass over all. */
export async function list(kind, place, count, timing) {
  const began = performance.now();
  const orders = openOrders(STORES[kind](place));
  check('Count', await orders.count({ where: { step: 'new' } }), count / STEPS.length);
  const note = `the first call took ${Math.round(performance.now() - began)} ms`;
  const limit = Math.min(100, count / STEPS.length);
  let first = 0;
  const rate = await perSecond(timing, async () => {
    if (first + limit * STEPS.length > count) first = 0;
    const after = first === 0 ? undefined : idOf(first - 1);
    const page = await orders.list({ where: { step: 'new' }, after, limit });
    check('Length', page.length, limit);
    for (const [n, { id }] of page.entries()) check('Id', id, idOf(first + n * STEPS.length));
    first += limit * STEPS.length;
    return 1;
  });
  await orders.close();
  return { value: 1e6 / rate, note };
}

/** Gives the microseconds of each second in which some operation of the store is under way. */
export async function idle(kind, place, count, { warmUp, duration }) {
  let [running, since, busy] = [0, 0, 0];
  const timed = (member) => {
    if (typeof member === 'object')
      return Object.fromEntries(Object.entries(member).map(([name, part]) => [name, timed(part)]));
    if (typeof member !== 'function') return member;
    return (...args) => {
      if (running++ === 0) since = performance.now();
      return member(...args).finally(() => --running === 0 && (busy += performance.now() - since));
    };
  };
  const orders = openOrders(timed(STORES[kind](place)));
  check('Count', await orders.count({ where: { step: 'new' } }), count / STEPS.length);
  await sleep(warmUp);
  busy = 0;
  await sleep(duration);
  await orders.close();
  return (1e6 * busy) / Math.max(duration, 1);
}
