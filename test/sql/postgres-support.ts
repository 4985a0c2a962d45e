import pg from 'pg';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { postgresChanges, type TableOptions } from 'actorwire/sql';
import { startPostgres, type TestPostgres } from '../support/postgres.js';

export function newPool(connectionString: string, config?: pg.PoolConfig) {
  const pool = new pg.Pool({ connectionString, ...config }).on('error', () => {});
  onTestFinished(() => pool.end());
  return pool;
}

/** Starts a Postgres for a suite. `open` empties its database, and gives a node and another program. */
export function usePostgres(programs: string | undefined) {
  let postgres: TestPostgres;
  beforeAll(async () => void (postgres = await startPostgres(programs!)));
  afterAll(() => postgres.close());

  async function open(url = postgres.url) {
    const other = newPool(postgres.url);
    await other.query(`DROP SCHEMA IF EXISTS public, actorwire, sales CASCADE;
      CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC`);
    const pool = newPool(url);
    const valueOf = async (sql: string) => Object.values((await other.query(sql)).rows[0])[0];
    return {
      pool,
      other,
      valueOf,
      exec: (sql: string) => other.query(sql),
      select: async (sql: string) => (await pool.query(sql)).rows,
      logSize: async () =>
        Number(await valueOf('SELECT count(*) FROM actorwire.actorwire_changes')),
      changes: <const Tables extends Record<string, TableOptions>>(tables: Tables) =>
        postgresChanges(pool, tables),
      /** A connection of its own, for a transaction that stays open. */
      async connect() {
        const client = new pg.Client(postgres.url).on('error', () => {});
        await client.connect();
        onTestFinished(() => client.end());
        return client;
      },
    };
  }
  return { open, server: () => postgres };
}
