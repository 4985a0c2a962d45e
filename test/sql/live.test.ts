import { describe, expect, test, vi } from 'vitest';
import { postgresChanges } from 'actorwire/sql';
import { startNode } from '../redis/support.js';
import { fakeClock, join, record, serve, until, upTo, watchLive } from '../support/channel.js';
import { findPostgres } from '../support/postgres.js';
import { findRedis, startRedis } from '../support/redis.js';
import { consoleOptions, orderConsole } from './console.js';
import { newPool, usePostgres } from './postgres-support.js';
import { useSqlite } from './sqlite-support.js';
import { SHOP, shopTables, type TestDatabase } from './suite.js';

const programs = findPostgres('Live queries on Postgres');
const redisServer = findRedis('Live queries with a backplane');

const NEWEST = { warehouse: 'north', sort: 'id', offset: 0 } as const;
const addOrder = (id: number) => `INSERT INTO orders VALUES (${id}, 'north', 0, NULL)`;

async function openConsole<Database extends TestDatabase>(database: Database) {
  await database.exec(SHOP);
  const changes = database.changes(shopTables);
  return { ...database, changes, options: consoleOptions(changes, database.select) };
}

/** A client that watches the newest orders and their count. */
async function openScreen(url: string, throttle?: number) {
  const { client } = await join(url, orderConsole);
  const orders = await watchLive(client.stream('orders', NEWEST, { throttle }));
  const count = await watchLive(client.stream('count', 'north', { throttle }));
  const shown = () => ({ newest: orders.values.at(-1)?.[0]?.id, count: count.values.at(-1) });
  return { client, orders, shown };
}

function liveSuite(open: () => Promise<TestDatabase>) {
  test('a user sees their own write by its answer, with no poll and past a throttle', async () => {
    const { changes, options } = await openConsole(await open());
    await changes.install();
    const { server, errors } = await serve(orderConsole, options);
    const { client, shown } = await openScreen(server.url, 60_000);
    // While the clock stands still, no wait can end by its timeout.
    fakeClock();
    for (const id of upTo(10, 1)) {
      await client.request('add', { id, warehouse: 'north' });
      expect(shown()).toEqual({ newest: id, count: id });
    }
    expect(errors).toEqual([]);
  });

  test("a newcomer's first value has what another program wrote before it asked", async () => {
    const { changes, options, exec } = await openConsole(await open());
    await changes.install();
    const { server } = await serve(orderConsole, options);
    const { shown } = await openScreen(server.url);
    const { client } = await join(server.url, orderConsole);
    for (const id of upTo(10, 1)) {
      await exec(addOrder(id));
      expect(await client.stream('count', 'north').snapshot()).toBe(id);
    }
    await until(() => shown().newest === 10);
  });

  test('a stream is stale until install() is called, and errors$ says so once', async () => {
    const { changes, options, exec } = await openConsole(await open());
    const { server, errors } = await serve(orderConsole, options);
    const { client } = await join(server.url, orderConsole);
    const statuses = record(client.stream('orders', NEWEST).status$);
    const counts = record(client.stream('count', 'north'));
    await until(() => statuses.at(-1) === 'stale' && counts.length > 0);
    await exec(addOrder(1));
    await changes.install();
    await until(() => statuses.at(-1) === 'live' && counts.at(-1) === 1);
    expect(errors.map(({ message }) => message)).toEqual([
      expect.stringContaining('changes.install()'),
    ]);
  });
}

describe('on SQLite', () => liveSuite(useSqlite('libsql')));

describe.skipIf(!programs)('on Postgres', () => {
  const { open, server: postgres } = usePostgres(programs);

  liveSuite(open);

  test('a stream is stale while Postgres is down, and then has what it missed', async () => {
    const { changes, options, exec } = await openConsole(await open());
    await changes.install();
    const { server } = await serve(orderConsole, options);
    const { orders, shown } = await openScreen(server.url);
    await postgres().kill();
    await orders.is('stale');
    await postgres().start();
    await exec(addOrder(1));
    await until(() => shown().newest === 1 && orders.statuses.at(-1) === 'live');
  });

  test('a pool of one connection serves the log, the queries and the requests', async () => {
    const { changes: installer } = await openConsole(await open());
    await installer.install();
    const pool = newPool(postgres().url, { max: 1 });
    const select = async (sql: string) => (await pool.query(sql)).rows;
    const options = consoleOptions(postgresChanges(pool, shopTables), select);
    const { server, errors } = await serve(orderConsole, options);
    const { client, shown } = await openScreen(server.url);
    await Promise.all(upTo(20, 1).map((id) => client.request('add', { id, warehouse: 'north' })));
    await vi.waitFor(() => expect(shown()).toEqual({ newest: 20, count: 20 }), 20_000);
    expect(errors).toEqual([]);
  });

  test.skipIf(!redisServer)(
    'with a backplane, a user sees their own write, and every node follows',
    async () => {
      const [database, redis] = await Promise.all([open().then(openConsole), startRedis()]);
      const openNode = async () => {
        const changes = postgresChanges(database.pool, shopTables);
        await changes.install();
        const options = consoleOptions(changes, database.select);
        const { server, errors } = await startNode(redis, orderConsole, options);
        return { errors, ...(await openScreen(server.url)) };
      };
      const nodes = await Promise.all([openNode(), openNode()]);
      for (const id of upTo(10, 1)) {
        const { client, shown } = nodes[id % 2]!;
        await client.request('add', { id, warehouse: 'north' });
        expect(shown()).toEqual({ newest: id, count: id });
      }
      await database.exec(addOrder(11));
      await until(() => nodes.every(({ shown }) => shown().newest === 11));
      for (const { orders, errors } of nodes) {
        const newest = orders.values.map((rows) => rows[0]?.id ?? 0);
        expect([newest, errors]).toEqual([[...new Set(newest)].sort((a, b) => a - b), []]);
      }
    },
  );
});
