import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { EntityStore } from 'actorwire/entities';
import Database from 'libsql';
import pg from 'pg';
import { afterAll, beforeAll, describe, onTestFinished } from 'vitest';
import { findPostgres, startPostgres, type TestPostgres } from '../support/postgres.js';
import { findRedis, startRedis } from '../support/redis.js';
import type { Version } from '../support/release.js';

/** Gives each version a store of its own on one empty database. */
export type NewDatabase = () => Promise<(version: Version) => EntityStore>;

/** @param onPostgres - Further tests, which get a pool for an empty schema. */
export function onEachDatabase(
  suite: (newDatabase: NewDatabase) => void,
  onPostgres?: (newSchema: () => Promise<pg.Pool>) => void,
) {
  describe('in SQLite', () => {
    suite(async () => {
      const dir = mkdtempSync(join(tmpdir(), 'actorwire-sqlite-'));
      onTestFinished(() => rmSync(dir, { recursive: true }));
      return (version) => {
        const database = new Database(join(dir, 'test.db'));
        database.exec('PRAGMA synchronous = OFF');
        onTestFinished(() => void database.close());
        return version.sqliteStore(database);
      };
    });
  });

  describe.skipIf(!findRedis('Released entities in Redis'))('in Redis', () => {
    suite(async () => {
      const { url } = await startRedis();
      return (version) => version.redisStore({ url });
    });
  });

  const programs = findPostgres('Released entities on Postgres');
  describe.skipIf(!programs)('in Postgres', () => {
    let postgres: TestPostgres;
    let schemas = 0;
    beforeAll(async () => void (postgres = await startPostgres(programs!)));
    afterAll(() => postgres.close());

    async function newSchema() {
      const schema = `test${schemas++}`;
      const options = `-c search_path=${schema}`;
      const pool = new pg.Pool({ connectionString: postgres.url, options });
      onTestFinished(() => pool.end());
      await pool.query(`CREATE SCHEMA ${schema}`);
      return pool;
    }

    suite(async () => {
      const pool = await newSchema();
      return (version) => version.postgresStore(pool);
    });
    onPostgres?.(newSchema);
  });
}
