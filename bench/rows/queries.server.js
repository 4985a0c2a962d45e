import { StatusWs } from 'actorwire/node';
import { postgresChanges } from 'actorwire/sql';
import pg from 'pg';
import { crash } from '../lib/check.js';
import { COUNTS, NEWEST, shop, tablesFor } from './queries.shop.js';

let pool, changes, server;

export async function setUp(url, size, hasTriggers) {
  pool = new pg.Pool({ connectionString: url });
  await pool.query(tablesFor(size));
  await pool.query('VACUUM ANALYZE');
  await pool.query('CHECKPOINT');
  if (!hasTriggers) return;
  changes = postgresChanges(pool, { orders: { scope: 'warehouse' }, customers: {} });
  await changes.install();
}

/** Without triggers, each query is run every second. */
export async function listen() {
  const when = (on) => (changes ? { on } : { every: 1000 });
  server = await StatusWs.listen(shop, {
    streams: {
      orders: {
        query: async (warehouse) => (await pool.query(NEWEST, [warehouse])).rows,
        ...when((warehouse) => [changes.of('orders', warehouse), changes.of('customers')]),
      },
      counts: {
        query: async (warehouse) => (await pool.query(COUNTS, [warehouse])).rows[0],
        ...when((warehouse) => [changes.of('orders', warehouse)]),
      },
    },
  });
  server.errors$.subscribe(crash);
  return server.url;
}

export const runs = () =>
  Object.values(server.stats().queries).reduce((sum, one) => sum + one.runs, 0);

export const valueOf = async (sql) => Number(Object.values((await pool.query(sql)).rows[0])[0]);

export async function startCountingStatements() {
  await pool.query('CREATE EXTENSION pg_stat_statements');
  await pool.query('SELECT pg_stat_statements_reset()');
}

/** Every statement since the count began, but for the writers' and those of the count itself. */
export const statements = () =>
  valueOf(`SELECT sum(calls) FROM pg_stat_statements WHERE query !~ '^INSERT|pg_stat_statements'`);

export async function close() {
  await server?.close();
  await pool.end();
}
