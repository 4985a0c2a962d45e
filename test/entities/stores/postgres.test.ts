import { ActorwireError } from 'actorwire';
import { postgresStore } from 'actorwire/entities';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { findPostgres, startPostgres, type TestPostgres } from '../../support/postgres.js';
import { openPads } from '../messages/support.js';
import { eventually, openAccounts, outcomes, upTo, useFakeClock } from '../support.js';
import { indexes } from './finding.js';
import { keysOf, loadLimitSuite, refusalSuite, versionsOf } from './limits.js';
import { stored, storeSuite, write } from './suite.js';

const programs = findPostgres('The Postgres store');

describe.skipIf(!programs)('postgresStore', () => {
  let postgres: TestPostgres;
  let schemas = 0;
  beforeAll(async () => void (postgres = await startPostgres(programs!)));
  afterAll(() => postgres.close());

  async function newSchema() {
    const schema = `test${schemas++}`;
    const newPool = (config?: pg.PoolConfig) => {
      const pool = new pg.Pool({
        connectionString: postgres.url,
        options: `-c search_path=${schema}`,
        ...config,
      });
      onTestFinished(() => pool.end());
      return pool;
    };
    const admin = newPool().on('error', () => {});
    await admin.query(`CREATE SCHEMA ${schema}`);
    return { schema, admin, newPool, connect: () => postgresStore(newPool()) };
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

  loadLimitSuite(async () => (await newSchema()).connect());

  const onBadData = (action: string, timing = '') => `
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
      $$ BEGIN IF new.data LIKE '%bad%' THEN ${action}; END IF; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER refuse AFTER INSERT OR UPDATE ON actorwire_entities
      ${timing} FOR EACH ROW EXECUTE FUNCTION refuse()`;
  const noise = 'SELECT string_agg(md5(n::text), $1) FROM generate_series(1, 999) n';

  refusalSuite(
    [
      ['a unique index', 'CREATE UNIQUE INDEX ON actorwire_entities (version)', 'duplicate key'],
      ['a check', "ALTER TABLE actorwire_entities ADD CHECK (data !~ 'bad')", 'check constraint'],
      [
        'the size limit of an index',
        `CREATE FUNCTION noise(text) RETURNS text IMMUTABLE LANGUAGE sql AS '${noise}';
          CREATE INDEX ON actorwire_entities (noise(data)) WHERE data ~ 'bad'`,
        'index row',
      ],
      ['a trigger', onBadData("RAISE 'no way' USING ERRCODE = 'AB123'"), 'no way'],
      ['a trigger at the commit', onBadData("RAISE 'no way'", 'INITIALLY DEFERRED'), 'no way'],
    ],
    async () => {
      const { admin, connect } = await newSchema();
      return { store: connect(), exec: (sql) => admin.query(sql) };
    },
  );

  const create = (id: string) => [write(id, undefined, stored('v1'))];

  /** A pool of a role that may use the rows of the store's tables, and no more. */
  async function poolOfUser({ schema, admin, newPool }: Awaited<ReturnType<typeof newSchema>>) {
    await admin.query(`CREATE ROLE ${schema} LOGIN; GRANT USAGE ON SCHEMA ${schema} TO ${schema};
      GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA ${schema} TO ${schema}`);
    return newPool({ connectionString: postgres.url.replace('test@', `${schema}@`) });
  }

  test('blames the data for a row policy, but not for missing rights', async () => {
    const place = await newSchema();
    const { schema, admin } = place;
    await place.connect().load([]);
    const pool = await poolOfUser(place);
    const store = postgresStore(pool, { schema });
    await admin.query(`ALTER TABLE actorwire_entities ENABLE ROW LEVEL SECURITY;
      CREATE POLICY own ON actorwire_entities USING (id <> 'bad')`);
    await expect(store.save(create('bad'))).rejects.toMatchObject({ code: 'INVALID' });
    // A batch is split by sending it again and again, which must not cost a connection each time.
    expect(pool.idleCount).toBe(1);
    expect(await store.save(create('good'))).toEqual([true]);
    await admin.query(`REVOKE INSERT ON actorwire_entities FROM ${schema}`);
    await expect(store.save(create('next'))).rejects.toMatchObject({ code: '42501' });
  });

  test('refuses only what needs a table that its role may not create, and gives the SQL', async () => {
    const place = await newSchema();
    const { schema, admin } = place;
    await place.connect().load([]);
    const pool = await poolOfUser(place);
    const store = postgresStore(pool, { schema });
    const plain = openAccounts({ store, name: 'plain' });
    const indexed = openAccounts({ store, indexes }).accounts;
    const deposit = () => [plain.accounts, indexed].map((each) => each.get('a').ask('deposit', 1));
    expect(await outcomes(deposit())).toEqual([1, 'INVALID']);
    expect([await plain.accounts.count(), plain.errors]).toEqual([1, []]);
    await expect(indexed.list()).rejects.toThrow('Run store.sql');

    await admin.query(store.sql);
    await admin.query(store.sql);
    const again = openAccounts({ store: postgresStore(pool, { schema }), indexes });
    await expect(again.accounts.get('b').ask('deposit', 1)).rejects.toThrow('grant this one');
    await admin.query(`GRANT ALL ON ALL TABLES IN SCHEMA ${schema} TO ${schema}`);
    await eventually(() => indexed.get('a').ask('deposit', 1));
    expect(await indexed.count({ where: { balance: 1 } })).toBe(1);
  });

  test('needs no right on messages until one is sent, and then fails only its sender', async () => {
    const place = await newSchema();
    const { schema, admin } = place;
    await place.connect().load([]);
    const pool = await poolOfUser(place);
    const open = () => openPads({ store: postgresStore(pool, { schema }) });
    for (const setUp of ['SELECT', postgresStore(pool, { schema }).sql]) {
      await admin.query(setUp);
      const { pads, system, errors } = open();
      const calls = [pads.get('a').ask('note', 'x'), pads.get('b').ask('send', 'r', 'x')];
      expect(await outcomes(calls)).toEqual([undefined, 'INVALID']);
      await expect(pads.get('b').ask('remind', 'key', 0, 'x')).rejects.toThrow('Run store.sql');
      await system.settled();
      expect([await pads.parked(), errors]).toEqual([[], []]);
    }
    await admin.query(`GRANT SELECT, INSERT, UPDATE, DELETE ON actorwire_messages TO ${schema}`);
    const { pads, notesOf } = open();
    await pads.get('b').ask('send', 'r', 'x');
    expect(await notesOf('r')).toEqual(['x']);
  });

  test('keeps messages, timers and indexes whose text its encoding lacks', async () => {
    const { admin } = await newSchema();
    await admin.query("CREATE DATABASE narrow ENCODING 'LATIN1' TEMPLATE template0");
    const pool = new pg.Pool({ connectionString: postgres.url.replace(/postgres$/, 'narrow') });
    onTestFinished(() => pool.end());
    const odd = 'é 🚚 \\u00e9';
    const open = () =>
      openPads({ store: postgresStore(pool), indexes: { last: (notes) => notes.at(-1) } });
    const first = open();
    first.failOn(['bad'], new ActorwireError('NO', odd));
    await first.pads.get(odd).ask('send', odd, odd, 'bad');
    await first.pads.get(odd).ask('remind', odd, 9e12, odd);
    expect(await first.notesOf(odd)).toEqual([odd]);
    const { pads } = open();
    await pads.get(odd).ask('forget', odd);
    expect(await pads.waiting(odd, 9)).toMatchObject([{ id: odd, error: `NO: ${odd}` }]);
    expect([await pads.retry(odd), await pads.parked({ after: '~🚚' })]).toEqual([false, []]);
    expect(await pads.list({ where: { last: odd } })).toEqual([{ id: odd, state: [odd] }]);

    await Promise.all(['éa', 'z'].map((id) => pads.get(id).ask('note', odd)));
    const ids: string[] = [];
    for (let page; (page = await pads.list({ after: ids.at(-1), limit: 1 })).length > 0;)
      ids.push(page[0]!.id);
    expect(ids.toSorted()).toEqual(['z', odd, 'éa']);
  });

  test('creates a further table beside the entities, wherever its path begins', async () => {
    const [shared, own] = [await newSchema(), await newSchema()];
    await shared.connect().load([]);
    const pool = own.newPool({ options: `-c search_path=${own.schema},${shared.schema}` });
    await openAccounts({ store: postgresStore(pool), indexes })
      .accounts.get('a')
      .ask('deposit', 1);
    expect((await shared.admin.query('SELECT FROM actorwire_index')).rowCount).toBe(3);
  });

  test('does not confirm a write that a trigger has skipped', async () => {
    const { admin, connect } = await newSchema();
    const store = connect();
    await store.save([...create('a'), ...create('b')]);
    await admin.query(`
      CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
      CREATE TRIGGER skip BEFORE UPDATE OR DELETE ON actorwire_entities
        FOR EACH ROW EXECUTE FUNCTION skip()`);
    const writes = [write('a', 'v1', stored('v2')), write('b', 'v1', undefined)];
    expect(await store.save(writes)).toEqual([false, false]);
  });

  test('keeps any id and state in a database whose encoding lacks their characters', async () => {
    const { admin, newPool } = await newSchema();
    await admin.query("CREATE DATABASE western ENCODING 'WIN1252' TEMPLATE template0");
    const connectionString = postgres.url.replace(/postgres$/, 'western');
    const store = postgresStore(newPool({ connectionString, options: '' }));
    const text = 'é \\😀';
    const before = openAccounts({ store, name: 'café' });
    await before.accounts.get(text).once(text).ask('note', text);
    await before.accounts.get(text).ask('remindAt', Date.now() + 100);
    await before.system.shutdown();

    const { accounts, errors } = openAccounts({ store, name: 'café' });
    await eventually(async () => expect(await store.alarms('café', 9e12, 1)).toEqual([]));
    await accounts.get(text).once(text).ask('note', 'a repeat');
    expect((await accounts.get(text).ask('read')).log).toEqual([text, 'alarm']);
    expect(errors).toEqual([]);
    await expect(store.save([{ ...create('a')[0]!, name: '😀' }])).rejects.toMatchObject({
      code: 'INVALID',
      message: expect.stringContaining('WIN1252'),
    });
  });

  describe('with a publication of all tables', () => {
    async function published() {
      const place = await newSchema();
      await place.admin.query('CREATE PUBLICATION everything FOR ALL TABLES');
      onTestFinished(async () => void (await place.admin.query('DROP PUBLICATION everything')));
      const records = [{ data: '1', expiresAt: 1 }];
      await place.connect().save([write('a', undefined, stored('v', { expiresAt: 1 }), records)]);
      const rowsLeft = async () => {
        const count = (table: string) => `(SELECT count(*)::int FROM actorwire_${table}) ${table}`;
        return (await place.admin.query(`SELECT ${count('entities')}, ${count('once')}`)).rows[0];
      };
      return { place, rowsLeft };
    }

    test('prunes its own tables, as a role that cannot alter them', async () => {
      const { place, rowsLeft } = await published();
      await postgresStore(await poolOfUser(place)).prune(2);
      expect(await rowsLeft()).toEqual({ entities: 0, once: 0 });
    });

    test('gives a table the replica identity that it lacks, or says who must', async () => {
      const { place, rowsLeft } = await published();
      await place.admin.query('ALTER TABLE actorwire_once REPLICA IDENTITY DEFAULT');
      await expect(postgresStore(await poolOfUser(place)).prune(2)).rejects.toThrow(
        'Its owner must run: ALTER TABLE actorwire_once REPLICA IDENTITY FULL',
      );
      expect(await rowsLeft()).toEqual({ entities: 0, once: 1 });
      await place.connect().prune(2);
      expect(await rowsLeft()).toEqual({ entities: 0, once: 0 });
    });
  });

  test('keeps to its schema, which nodes that start together create once', async () => {
    const { admin, connect, newPool } = await newSchema();
    await connect().save(create('outside'));
    const schema = `Odd "name"; '\\ $1 é.`;
    const stores = upTo(4).map(() => postgresStore(newPool(), { schema }));
    const made = await Promise.all(stores.map((store, n) => store.save(create(`a${n}`))));
    expect(made.flat()).toEqual([true, true, true, true]);
    expect(await versionsOf(stores[0]!, 'a3', 'outside')).toEqual(['v1', undefined]);
    await stores[0]!.prune(1);
    const { rows } = await admin.query('SELECT FROM pg_tables WHERE schemaname = $1', [schema]);
    expect(rows).toHaveLength(2);
  });

  test('uses the first tables on the search path, and else creates them in its first schema', async () => {
    const [first, second, third] = [await newSchema(), await newSchema(), await newSchema()];
    const along = (...path: { schema: string }[]) =>
      postgresStore(first.newPool({ options: `-c search_path=${path.map((p) => p.schema)}` }));
    await along(second, third).save(create('a'));
    await along(first, second).save(create('b'));
    expect(await versionsOf(second.connect(), 'a', 'b')).toEqual(['v1', 'v1']);
  });

  test.each(['', 'a\0', 'é'.repeat(32), 5])('refuses the schema %j', (schema) => {
    expect(() => postgresStore(new pg.Pool(), { schema } as never)).toThrow('schema must be');
  });

  test('reads where it may not write, and keeps no connection that refused a write', async () => {
    const { schema, connect, newPool } = await newSchema();
    await connect().save(create('a'));
    const pool = newPool({ options: '-c default_transaction_read_only=on' });
    const store = postgresStore(pool, { schema });
    expect(await versionsOf(store, 'a')).toEqual(['v1']);
    await expect(store.save(create('b'))).rejects.toMatchObject({ code: '25006' });
    expect(pool.totalCount).toBe(0);
  });

  test.each<[string, pg.PoolConfig]>([
    ['serializable by default', { options: '-c default_transaction_isolation=serializable' }],
    ['with backslash escapes', { options: '-c standard_conforming_strings=off' }],
    ['without type parsers', { types: { getTypeParser: () => String } }],
    [
      'that parses bigints',
      { types: { getTypeParser: (type: number) => (type === 20 ? BigInt : String) } },
    ],
  ])('works on a pool %s', async (_, config) => {
    const { schema, newPool } = await newSchema();
    const store = postgresStore(newPool(config), { schema });
    const entity = stored('v1', { data: '"\\\\"', alarm: 8e12, expiresAt: 9e12 });
    const records = [{ data: '1', expiresAt: 9e12 }];
    const racing = upTo(4).map(() => store.save([write('a', undefined, entity, records)]));
    expect((await Promise.all(racing)).flat().filter(Boolean)).toEqual([true]);
    expect(await store.load(keysOf('a'))).toEqual([{ entity, records }]);
    expect(await store.alarms('n', 9e12, 1)).toEqual([{ id: 'a', time: 8e12 }]);
  });

  test('takes three round trips for a save, and one for a load', async () => {
    const pool = (await newSchema()).newPool({ max: 1 });
    const store = postgresStore(pool);
    await store.load([]);
    const client = await pool.connect();
    const query = vi.spyOn(client, 'query');
    client.release();
    await store.save(create('a'));
    expect(query).toHaveBeenCalledTimes(3);
    await store.load(keysOf('a'));
    expect(query).toHaveBeenCalledTimes(4);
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
