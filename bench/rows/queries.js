import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { check } from '../lib/check.js';
import { skipWithoutPostgres, withPostgres } from '../lib/postgres.js';
import { figure } from '../lib/report.js';
import { insertInto } from './queries.shop.js';

const SERVER = new URL('queries.server.js', import.meta.url);
const LOAD = new URL('queries.load.js', import.meta.url);

const EACH_SECOND = 'every query each second';
const COUNTING = ['shared_preload_libraries=pg_stat_statements'];

const TABLE = { rows: 200_000, warehouses: 200 };
const SMALL_TABLE = { rows: 2000, warehouses: 10 };
const shared = { section: 'Live queries', better: 'lower', skip: skipWithoutPostgres };

/** Runs `work` once the clients are live, and then checks what they show. */
function withShop({ start, size, settings = [], hasTriggers = true }, work) {
  return withPostgres(settings, async (postgres) => {
    const [server, load] = [start(SERVER), start(LOAD)];
    await server.setUp(postgres.url, size, hasTriggers);
    await load.watch(await server.listen(), postgres.url, size);
    const result = await work({ postgres, server, load });
    await load.finish();
    await server.close();
    return result;
  });
}

const allWatched = ({ warehouses }) => ({
  clients: warehouses,
  watched: warehouses,
  hasCounts: true,
});

const busyShop = (resultOf) => ({
  ...shared,
  size: { ...TABLE, ...allWatched(TABLE), busy: 10, rate: 100, warmUp: 2000, duration: 6000 },
  smoke: { ...SMALL_TABLE, ...allWatched(SMALL_TABLE), warmUp: 0, duration: 200 },
  contenders: ['actorwire', EACH_SECOND],
  measure: ({ contender, size, start }) =>
    withShop(
      { start, size, hasTriggers: contender !== EACH_SECOND },
      async ({ postgres, server, load }) => {
        await load.write(size, size.warmUp);
        await load.arrived();
        const [runs, cpu, began] = [await server.runs(), postgres.cpu(), performance.now()];
        await load.write(size, size.duration);
        const seconds = (performance.now() - began) / 1000;
        const work = {
          cpu: (postgres.cpu() - cpu) / seconds,
          runs: ((await server.runs()) - runs) / seconds,
        };
        return resultOf({ ...work, ...(await load.arrived()) });
      },
    ),
});

const delay = {
  ...busyShop(({ p95, median }) => ({ value: p95, note: `median ${figure(median)} ms` })),
  name: 'queries-delay',
  title:
    '400 queries over 200,000 rows, 100 writes a second to 10 scopes: p95 from write to client',
  unit: 'ms',
  targets: [
    { of: 'actorwire', must: 250, aim: 80 },
    { of: 'actorwire', to: EACH_SECOND },
  ],
};

const cpu = {
  ...busyShop(({ cpu, runs, p95 }) => ({
    value: cpu,
    note: `${figure(runs)} runs a second, p95 ${figure(p95)} ms`,
  })),
  name: 'queries-cpu',
  title: "400 queries over 200,000 rows, 100 writes a second to 10 scopes: the database's CPU",
  unit: 'ms/s',
  targets: [{ of: 'actorwire', to: EACH_SECOND, must: 1 / 3, aim: 1 / 10 }],
};

const idle = {
  ...shared,
  name: 'queries-idle',
  title: 'Statements from an idle node with 400 queries',
  unit: 'statements/s',
  // The catalog is inspected once in this time, and the minute's runs come after it.
  size: { ...TABLE, ...allWatched(TABLE), duration: 30_000 },
  smoke: { ...SMALL_TABLE, ...allWatched(SMALL_TABLE), duration: 500 },
  contenders: ['actorwire'],
  targets: [{ of: 'actorwire', must: 20, aim: 10 }],
  isExact: true,
  measure: ({ size, start }) =>
    withShop({ start, size, settings: COUNTING }, async ({ server }) => {
      const runs = await server.runs();
      await server.startCountingStatements();
      await sleep(size.duration);
      const statements = await server.statements();
      check('Runs', await server.runs(), runs);
      return (1000 * statements) / size.duration;
    }),
};

const crowd = {
  ...shared,
  name: 'queries-crowd',
  title: "The database's work for one query, with 10 writes a second",
  unit: 'statements/s',
  size: { ...TABLE, crowd: 1000, watched: 1, busy: 1, rate: 10, duration: 5000 },
  smoke: { ...SMALL_TABLE, crowd: 20, duration: 200 },
  contenders: ['actorwire, 1,000 clients', 'actorwire, one client'],
  targets: [{ of: 'actorwire, 1,000 clients', to: 'actorwire, one client', must: 1.1 }],
  measure({ contender, size: given, start }) {
    const size = { ...given, clients: contender.includes('one') ? 1 : given.crowd };
    return withShop({ start, size, settings: COUNTING }, async ({ server, load }) => {
      await server.startCountingStatements();
      const began = performance.now();
      await load.write(size, size.duration);
      await load.arrived();
      const value = (1000 * (await server.statements())) / (performance.now() - began);
      return { value, note: `${await server.runs()} runs in all` };
    });
  },
};

const writers = (name, what, settings, targets) => ({
  ...shared,
  name: `queries-writers-${name}`,
  title: `One-row inserts from 8 connections, ${what}`,
  unit: 'writes/s',
  better: 'higher',
  // The warm-up fills the log, so that pruning is measured too.
  size: { ...TABLE, connections: 8, warmUp: 1500, transactions: 5000 },
  smoke: { ...SMALL_TABLE, warmUp: 1, transactions: 20 },
  contenders: ['actorwire', 'no triggers'],
  targets: [{ of: 'actorwire', to: 'no triggers', ...targets }],
  measure: ({ contender, size, start }) =>
    withPostgres(settings, async ({ url, dir, run }) => {
      const server = start(SERVER);
      await server.setUp(url, size, contender === 'actorwire');
      const script = join(dir, 'insert.sql');
      await writeFile(
        script,
        `\\set warehouse random(1, ${size.warehouses})\n${insertInto(':warehouse')};`,
      );
      const write = (count) =>
        run('pgbench', '-n', '-c', size.connections, '-t', count, '-f', script, url);
      await write(size.warmUp);
      const { stdout } = await write(size.transactions);
      const rows = size.rows + size.connections * (size.warmUp + size.transactions);
      check('Rows', await server.valueOf('SELECT count(*) FROM orders'), rows);
      await server.close();
      return Number(/^tps = ([\d.]+)/m.exec(stdout)[1]);
    }),
});

export default [
  delay,
  cpu,
  idle,
  crowd,
  writers('durable', 'each synced to disk', [], { must: 0.6, aim: 0.85 }),
  writers('unsynced', 'with synchronous_commit off', ['synchronous_commit=off'], {}),
];
