import { postgresStore } from 'actorwire/entities';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { findPostgres, startPostgres, type TestPostgres } from '../../support/postgres.js';
import { eventually, openAccounts, outcomes, upTo, useFakeClock } from '../support.js';
import { storeSuite } from './suite.js';

const programs = findPostgres('The Postgres store');

describe.skipIf(!programs)('postgresStore', () => {
  let postgres: TestPostgres;
  let schemas = 0;
  beforeAll(async () => void (postgres = await startPostgres(programs!)));
  afterAll(() => postgres.close());

  async function newSchema() {
    const schema = `test${schemas++}`;
    const newPool = () => {
      const pool = new pg.Pool({
        connectionString: postgres.url,
        options: `-c search_path=${schema}`,
      });
      onTestFinished(() => pool.end());
      return pool;
    };
    const admin = newPool().on('error', () => {});
    await admin.query(`CREATE SCHEMA ${schema}`);
    return { admin, newPool, connect: () => postgresStore(newPool()) };
  }

  storeSuite(async () => ({
    ...(await newSchema()),
    outage: { begin: () => postgres.kill(), end: () => postgres.start() },
  }));

  /** Makes the next commit fail or hang after its writes, by a trigger that runs at the commit. */
  async function onCommit(admin: pg.Pool, action: string) {
    await admin.query(`CREATE SEQUENCE commits;
      CREATE FUNCTION act() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN IF nextval('commits') = 1 THEN ${action}; END IF; RETURN NULL; END $$;
      CREATE CONSTRAINT TRIGGER act AFTER UPDATE ON actorwire_entities
        INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION act()`);
  }

  test('says that the outcome is unknown when the connection ends at the commit', async () => {
    const { admin, connect } = await newSchema();
    const { accounts } = openAccounts({ store: connect() });
    await outcomes(['a', 'b'].map((id) => accounts.get(id).ask('deposit', 1)));
    await onCommit(admin, 'PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(1)');
    const calls = [
      accounts.get('a').ask('deposit', 1),
      accounts.get('b').once('k').ask('deposit', 1),
    ];
    expect(await outcomes(calls)).toEqual(['OUTCOME_UNKNOWN', 2]);
  });

  test('gives up on a row that stays locked, and writes nothing later', async () => {
    const { admin, connect } = await newSchema();
    const { accounts } = openAccounts({ store: connect() });
    await accounts.get('a').ask('deposit', 1);
    const locker = await admin.connect();
    await locker.query('BEGIN; SELECT * FROM actorwire_entities FOR UPDATE');
    expect(await outcomes([accounts.get('a').ask('deposit', 10)])).toEqual(['UNAVAILABLE']);
    await locker.query('COMMIT');
    locker.release();
    expect(await accounts.get('a').ask('deposit', 100)).toBe(101);
  });

  test('creates its tables once when nodes start together', async () => {
    const { connect } = await newSchema();
    const nodes = upTo(6).map(() => openAccounts({ store: connect() }));
    const calls = nodes.map(({ accounts }, n) => accounts.get(`a${n}`).ask('deposit', 1));
    expect(await outcomes(calls)).toEqual([1, 1, 1, 1, 1, 1]);
  });

  test('gives every connection back to the pool', async () => {
    const pool = (await newSchema()).newPool();
    const { accounts, system } = openAccounts({ store: postgresStore(pool) });
    await outcomes(upTo(20).map((n) => accounts.get(`a${n}`).ask('deposit', 1)));
    await system.shutdown();
    await eventually(() => expect(pool.idleCount).toBe(pool.totalCount));
  });

  test('refuses a client that is no pool', () => {
    expect(() => postgresStore(new pg.Client() as never)).toThrow('must be a Pool');
  });
});

test('a connection string that cannot be read fails the call, and leaves no timer to reject later', async () => {
  useFakeClock();
  const store = postgresStore(new pg.Pool({ connectionString: 'postgres://me:a/b@127.0.0.1/db' }));
  await expect(store.load([{ name: 'n', id: 'a' }])).rejects.toThrow('Invalid URL');
  expect(vi.getTimerCount()).toBe(0);
});
