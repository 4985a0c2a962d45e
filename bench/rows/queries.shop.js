// The tables, the contract and the SQL of the query rows.
import { defineChannel, defineStream } from 'actorwire';
import * as z from 'zod';

const Order = z.object({ id: z.int(), customer: z.string(), total: z.int(), placed: z.date() });
const Counts = z.object({ all: z.int(), shipped: z.int() });

export const shop = defineChannel({
  streams: {
    orders: defineStream({ params: z.int(), list: Order, key: (order) => order.id }),
    counts: defineStream({ params: z.int(), state: Counts }),
  },
});

/** The orders of the warehouses are mixed, as they would have come in. */
export const tablesFor = ({ rows, warehouses }) => `
  CREATE TABLE customers (id integer PRIMARY KEY, name text NOT NULL);
  CREATE TABLE orders (id serial PRIMARY KEY, warehouse integer NOT NULL, customer integer NOT NULL,
    status text NOT NULL DEFAULT 'new', total integer NOT NULL, placed timestamptz NOT NULL DEFAULT now());
  INSERT INTO customers SELECT n, 'Customer ' || n FROM generate_series(0, 996) n;
  INSERT INTO orders (warehouse, customer, status, total)
    SELECT n % ${warehouses}, n % 997, CASE n % 7 WHEN 0 THEN 'new' ELSE 'shipped' END, n % 499
    FROM generate_series(1, ${rows}) n;
  CREATE INDEX ON orders (warehouse, id)`;

export const NEWEST = `SELECT orders.id, name AS customer, total, placed
  FROM orders JOIN customers ON customers.id = customer
  WHERE warehouse = $1 ORDER BY orders.id DESC LIMIT 50`;

export const COUNTS = `SELECT count(*)::int AS all, count(*) FILTER (WHERE status = 'shipped')::int AS shipped
  FROM orders WHERE warehouse = $1`;

export const insertInto = (warehouse) =>
  `INSERT INTO orders (warehouse, customer, total) VALUES (${warehouse}, 1, 25)`;
