/* An order console on the tables of SHOP, for tests that go from a database to a client. */
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import type { Changes } from 'actorwire/sql';
import type { shopTables } from './suite.js';

export const WAREHOUSES = ['north', 'south', 'west'] as const;

const Warehouse = z.enum(WAREHOUSES);
const Page = z.object({ warehouse: Warehouse, sort: z.enum(['id', 'total']), offset: z.int() });
const Order = z.object({ id: z.int(), total: z.int(), name: z.string().nullable() });
const Spending = z.object({ customer: z.int(), spent: z.int() });

export const orderConsole = defineChannel({
  streams: {
    orders: defineStream({ params: Page, list: Order, key: (order) => order.id }),
    count: defineStream({ params: Warehouse, state: z.int() }),
    spending: defineStream({ state: Spending, key: (row) => row.customer }),
  },
  requests: { add: { input: z.object({ id: z.int(), warehouse: Warehouse }), output: z.void() } },
});

export type Page = z.output<typeof Page>;
export type Select = (sql: string) => Promise<unknown[]>;

/** The same SQL serves Postgres and SQLite. The contract leaves no free text in it. */
export const queriesOn = (select: Select) => ({
  orders: ({ warehouse, sort, offset }: Page) =>
    select(`SELECT orders.id, total, name FROM orders LEFT JOIN customers ON customers.id = customer
      WHERE warehouse = '${warehouse}' ORDER BY orders.${sort} DESC, orders.id
      LIMIT 8 OFFSET ${offset}`).then(z.array(Order).parse),
  count: (warehouse: string) =>
    select(
      `SELECT CAST(count(*) AS integer) AS n FROM orders WHERE warehouse = '${warehouse}'`,
    ).then(([row]) => (row as { n: number }).n),
  spending: () =>
    select(`SELECT customer, CAST(sum(total) AS integer) AS spent FROM orders
      WHERE customer IS NOT NULL GROUP BY customer`).then(z.array(Spending).parse),
});

export function consoleOptions(changes: Changes<typeof shopTables>, select: Select) {
  const { orders, count, spending } = queriesOn(select);
  return {
    streams: {
      orders: {
        query: orders,
        on: (page: Page) => [changes.of('orders', page.warehouse), changes.of('customers')],
      },
      count: { query: count, on: (warehouse: string) => [changes.of('orders', warehouse)] },
      spending: { query: spending, on: () => [changes.of('orders')] },
    },
    requests: {
      async add({ id, warehouse }: { id: number; warehouse: string }) {
        await select(`INSERT INTO orders VALUES (${id}, '${warehouse}', 0, NULL) RETURNING id`);
      },
    },
  };
}
