/*
 * Other programs write, transactions commit late, and connections are killed. After each burst every
 * client must show what SQL gives. The next burst waits for that, since its writes could hide a miss.
 */
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { postgresChanges } from 'actorwire/sql';
import { dial, proxyTo, serve, upTo, watch } from '../support/channel.js';
import { findPgBouncer, startPgBouncer } from '../support/pgbouncer.js';
import { findPostgres } from '../support/postgres.js';
import { seededRandom } from '../support/seeded-random.js';
import { consoleOptions, orderConsole, queriesOn, WAREHOUSES, type Page } from './console.js';
import { newPool, usePostgres } from './postgres-support.js';
import { SHOP, shopTables } from './suite.js';

const programs = findPostgres('The seeded test of live queries');
const pgBouncer = findPgBouncer('The seeded test of live queries');

const SEEDS = upTo(Number(process.env.SEEDS ?? 2), 1);
const BURSTS = 25;

/** A node that keeps each result that its queries gave. */
async function startNode(url: string, results: Set<string>) {
  const pool = newPool(url, { application_name: 'node' });
  const changes = postgresChanges(pool, shopTables);
  await changes.install();
  const options = consoleOptions(changes, async (sql) => {
    const { rows } = await pool.query(sql);
    results.add(JSON.stringify(rows));
    return rows;
  });
  return (await serve(orderConsole, options)).server;
}

async function openScreen(url: string, firstPage: Page, shownLists: Set<string>) {
  const proxy = await proxyTo(url);
  const { client } = dial(proxy.url, orderConsole);
  const spending = client.stream('spending');
  let spent: ReadonlyMap<string, unknown>;
  spending.latest$.subscribe((map) => (spent = map));
  const watchPage = (page: Page) => {
    const orders = watch(client.stream('orders', page));
    const count = watch(client.stream('count', page.warehouse));
    return { page, orders, count };
  };
  let view = watchPage(firstPage);
  const noteLists = () =>
    view.orders.values.forEach((rows) => shownLists.add(JSON.stringify(rows)));
  return {
    proxy,
    page: () => view.page,
    goTo(page: Page) {
      noteLists();
      [view.orders, view.count].forEach(({ stop }) => stop());
      view = watchPage(page);
    },
    shown() {
      noteLists();
      const { orders, count } = view;
      const statuses = [orders.statuses.at(-1), count.statuses.at(-1)];
      return { statuses, orders: orders.values.at(-1), count: count.values.at(-1), spent };
    },
  };
}

describe.skipIf(!programs || !pgBouncer)('two nodes, of which one is behind PgBouncer', () => {
  const { open, server } = usePostgres(programs);

  test.each(SEEDS)(
    'every client ends equal to SQL, with seed %i',
    { timeout: 120_000 },
    async (seed) => {
      const random = seededRandom(seed);
      const below = (limit: number) => Math.floor(random() * limit);
      const pick = <T>(items: readonly T[]) => items[below(items.length)]!;
      const anyPage = (): Page => ({
        warehouse: pick(WAREHOUSES),
        sort: pick(['id', 'total'] as const),
        offset: pick([0, 0, 4]),
      });

      const { exec, connect, other } = await open();
      await exec(`${SHOP}; INSERT INTO customers SELECT n, 'c' || n FROM generate_series(0, 4) n`);
      const bouncer = await startPgBouncer(pgBouncer!, server());
      onTestFinished(bouncer.close);
      const [results, shownLists] = [new Set<string>(), new Set<string>()];
      const nodes = await Promise.all(
        [server(), bouncer].map(({ url }) => startNode(url, results)),
      );
      const screens = await Promise.all(
        upTo(6).map((n) => openScreen(nodes[n % 2]!.url, anyPage(), shownLists)),
      );

      let lastId = 0;
      // A write passes over the rows of open transactions, so that none waits for another.
      const someRows = () =>
        `id IN (SELECT id FROM orders WHERE id % 7 = ${below(7)} LIMIT 2 FOR UPDATE SKIP LOCKED)`;
      const insert = () =>
        `INSERT INTO orders VALUES (${++lastId}, '${pick(WAREHOUSES)}', ${below(99)}, ${below(5)})`;
      const anyWrite = () =>
        pick([
          insert,
          insert,
          insert,
          () => `UPDATE orders SET total = ${below(99)} WHERE ${someRows()}`,
          () => `UPDATE orders SET warehouse = '${pick(WAREHOUSES)}' WHERE ${someRows()}`,
          () => `DELETE FROM orders WHERE ${someRows()}`,
        ])();
      const late = await Promise.all(
        upTo(3).map(async () => ({ link: await connect(), isOpen: false })),
      );
      const beginOrEnd = async (writer = pick(late)) => {
        const end = pick(['COMMIT', 'COMMIT', 'ROLLBACK']);
        await writer.link.query(writer.isOpen ? end : `BEGIN; ${anyWrite()}`);
        writer.isOpen = !writer.isOpen;
      };
      const steps: (() => unknown)[] = [
        ...upTo(6).flatMap(() => [() => exec(anyWrite()), () => beginOrEnd()]),
        () => exec(`UPDATE customers SET name = 'c${below(99)}' WHERE id = ${below(5)}`),
        () => pick(screens).goTo(anyPage()),
        () => pick(screens).proxy.cut(),
        () =>
          exec(
            `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'node'`,
          ),
      ];

      const sql = queriesOn(async (text) => (await other.query(text)).rows);
      const expectEqualToSql = async () => {
        const spent = new Map((await sql.spending()).map((row) => [String(row.customer), row]));
        for (const { page, shown } of screens) {
          const [orders, count] = [await sql.orders(page()), await sql.count(page().warehouse)];
          const expected = { statuses: ['live', 'live'], orders, count, spent };
          // This is well short of the minute after which every query runs anyway.
          await vi.waitFor(() => expect(shown()).toEqual(expected), {
            timeout: 20_000,
            interval: 5,
          });
        }
      };
      for (let burst = 0; burst < BURSTS; burst++) {
        for (let left = 1 + below(5); left > 0; left--) await pick(steps)();
        await expectEqualToSql();
      }
      for (const writer of late) if (writer.isOpen) await beginOrEnd(writer).then(expectEqualToSql);
      expect(shownLists.size).toBeGreaterThan(10);
      expect([...shownLists].filter((list) => !results.has(list))).toEqual([]);
    },
  );
});
