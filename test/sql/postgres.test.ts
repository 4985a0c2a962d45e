import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { postgresChanges } from 'actorwire/sql';
import { findPgBouncer, startPgBouncer } from '../support/pgbouncer.js';
import { findPostgres } from '../support/postgres.js';
import { newPool, usePostgres } from './postgres-support.js';
import { changesSuite, openShop, SHOP, shopTables, shopTargets } from './suite.js';
import { follow, listenTo } from './support.js';

const programs = findPostgres('The changes of Postgres');
const pgBouncer = findPgBouncer('The changes of Postgres behind PgBouncer');

const ALL = 'north south orders customers';
const addTo = (warehouse: string, id = 1) =>
  `INSERT INTO orders (id, warehouse) VALUES (${id}, '${warehouse}')`;

/** Moves only the clock that says when the tables are inspected. */
function skipHalfAMinute() {
  if (!vi.isMockFunction(performance.now)) onTestFinished(() => void vi.restoreAllMocks());
  vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 30_001);
}

describe.skipIf(!programs)('postgresChanges', () => {
  const { open, server } = usePostgres(programs);
  const urlOf = (role: string) => server().url.replace('test@', `${role}@`);

  changesSuite(open);

  async function tellsOfLateCommits(url?: string) {
    const { wokenBy, connect, woken } = await openShop(await open(url));
    const late = await connect();
    await late.query(`BEGIN; SAVEPOINT s; ${addTo('north')}; RELEASE s`);
    expect(await wokenBy(addTo('south', 2))).toBe('south orders');
    expect(await wokenBy(addTo('west', 3))).toBe('orders');
    await late.query('COMMIT');
    expect([await woken(), await woken()]).toEqual(['north orders', '']);
  }

  test('tells of a transaction that commits late, and only once', () => tellsOfLateCommits());

  describe.skipIf(!pgBouncer)('through PgBouncer', () => {
    let url: string;
    beforeAll(async () => {
      const bouncer = await startPgBouncer(pgBouncer!, server());
      url = bouncer.url;
      return bouncer.close;
    });
    changesSuite(() => open(url));
    test('tells of a transaction that commits late', () => tellsOfLateCommits(url));
  });

  test('covers TRUNCATE, COPY, MERGE and a writer in the role of a replica', async () => {
    const { wokenBy, logSize, valueOf } = await openShop(await open());
    const file = `${await valueOf('SHOW data_directory')}/orders.txt`;
    const copy = `COPY (SELECT n, 'north' FROM generate_series(1, 500) n) TO '${file}';
      COPY orders (id, warehouse) FROM '${file}'`;
    expect([await wokenBy(copy), await logSize()]).toEqual(['north orders', 1]);
    const merge = `MERGE INTO orders USING (VALUES (1)) v(n) ON id = n
      WHEN MATCHED THEN UPDATE SET warehouse = 'south'`;
    expect(await wokenBy(merge)).toBe('north south orders');
    const asReplica = `SET LOCAL session_replication_role = replica; ${addTo('south', 501)}`;
    expect(await wokenBy(asReplica)).toBe('south orders');
    expect(await wokenBy('TRUNCATE customers CASCADE')).toBe(ALL);
  });

  const PARTITIONS = `
    CREATE TABLE orders (id integer, warehouse text) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF orders FOR VALUES FROM (0) TO (10);
    CREATE TABLE high PARTITION OF orders FOR VALUES FROM (10) TO (20) PARTITION BY RANGE (id);
    CREATE TABLE leaf (warehouse text, id integer);
    ALTER TABLE high ATTACH PARTITION leaf DEFAULT`;

  async function openPartitions() {
    const database = await open();
    await database.exec(PARTITIONS);
    const changes = database.changes({ orders: { scope: 'warehouse' }, low: {} });
    await changes.install();
    const listening = await follow({
      north: changes.of('orders', 'north'),
      south: changes.of('orders', 'south'),
    });
    const wokenBy = (sql: string) => database.exec(sql).then(listening.woken);
    return { ...listening, database, changes, wokenBy };
  }

  test('covers writes to a partitioned table at every level', async () => {
    const { wokenBy, changes, events } = await openPartitions();
    const low = await follow({ low: changes.of('low') });
    expect([await wokenBy(addTo('north')), await low.woken()]).toEqual(['north', 'low']);
    expect(await wokenBy("INSERT INTO leaf VALUES ('south', 11)")).toBe('south');
    expect([await wokenBy('DELETE FROM high'), await low.woken()]).toEqual(['south', '']);
    expect(await wokenBy("UPDATE orders SET id = 12, warehouse = 'south'")).toBe('north south');
    expect([await wokenBy('TRUNCATE leaf'), events]).toEqual(['north south', []]);
  });

  test('notices a partition that is added or removed, and says when install() is needed', async () => {
    const { wokenBy, woken, database, events, errors } = await openPartitions();
    const add = 'CREATE TABLE later PARTITION OF orders FOR VALUES FROM (20) TO (30)';
    expect(await wokenBy(`${add}; ${addTo('north', 20)}`)).toBe('north');
    skipHalfAMinute();
    expect([await woken(), events]).toEqual(['north south', ['north warned', 'south warned']]);
    expect(errors[0]).toBe(errors[1]);
    expect(errors[0]?.message).toMatch(/directly to "later".*changes\.install\(\)/);

    await database.changes({ orders: { scope: 'warehouse' } }).install();
    expect(await wokenBy("INSERT INTO later VALUES (21, 'south')")).toContain('south');
    expect(await wokenBy("INSERT INTO later VALUES (22, 'south')")).toBe('south');
    await database.exec('ALTER TABLE orders DETACH PARTITION later');
    skipHalfAMinute();
    expect(await woken()).toBe('north south');
    expect(await wokenBy("INSERT INTO later VALUES (23, 'south')")).toBe('');
    skipHalfAMinute();
    expect([await woken(), events.length]).toEqual(['', 2]);
  });

  test('notices triggers that were off for a while', async () => {
    const { exec, woken } = await openShop(await open());
    await exec(`ALTER TABLE orders DISABLE TRIGGER USER; ${addTo('north')};
      ALTER TABLE orders ENABLE TRIGGER USER`);
    skipHalfAMinute();
    expect(await woken()).toBe('north south orders');
  });

  test('keeps writes working after a migration of the scope, and says what is wrong', async () => {
    const { wokenBy, woken, errors } = await openShop(await open());
    await wokenBy(addTo('north'));
    const retype = 'ALTER TABLE orders ALTER warehouse TYPE char(9)';
    expect(await wokenBy(`${retype}; ${addTo('south', 2)}`)).toBe('south orders');
    const rename = 'ALTER TABLE orders RENAME warehouse TO depot';
    expect(await wokenBy(`${rename}; INSERT INTO orders VALUES (3)`)).toBe('north south orders');
    skipHalfAMinute();
    await woken();
    expect(errors[0]?.message).toContain('has no column "warehouse"');
    await wokenBy('ALTER TABLE orders RENAME depot TO warehouse; UPDATE orders SET total = 1');
    const drop = 'ALTER TABLE orders DROP warehouse';
    expect(await wokenBy(`${drop}; UPDATE orders SET total = 2`)).toBe('north south orders');
  });

  test.each(['scope', 'added', 'new', 'found', 'absent', 'touched', 'new_rows'])(
    'takes a scope whose name, %s, the triggers use too',
    async (scope) => {
      const { exec, changes: changesOf } = await open();
      await exec(`CREATE TABLE t ("${scope}" text)`);
      const changes = changesOf({ t: { scope } });
      await changes.install();
      const { woken } = await follow({ a: changes.of('t', 'a'), b: changes.of('t', 'b') });
      expect(await exec("INSERT INTO t VALUES ('a')").then(woken)).toBe('a');
      expect(await exec(`UPDATE t SET "${scope}" = 'c'`).then(woken)).toBe('a');
    },
  );

  test('tells tables of one name in two schemas apart, and keeps its log where it is told', async () => {
    const { exec, pool, valueOf } = await open();
    await exec(`${SHOP}; CREATE SCHEMA sales; CREATE TABLE sales.orders (id integer)`);
    const changes = postgresChanges(pool, { orders: {}, 'sales.orders': {} }, { schema: 'sales' });
    await changes.install();
    const { woken } = await follow({
      own: changes.of('orders'),
      sales: changes.of('sales.orders'),
    });
    expect(await exec('INSERT INTO sales.orders VALUES (1)').then(woken)).toBe('sales');
    expect(await valueOf("SELECT to_regnamespace('actorwire')")).toBeNull();
  });

  test("matches an enum, and a date whatever the writer's style of dates", async () => {
    const { exec, changes: changesOf } = await open();
    await exec(
      `CREATE TYPE size AS ENUM ('S', 'M'); CREATE TABLE a (s size); CREATE TABLE b (s date)`,
    );
    const changes = changesOf({ a: { scope: 's' }, b: { scope: 's' } });
    await changes.install();
    const { woken } = await follow({
      small: changes.of('a', 'S'),
      medium: changes.of('a', 'M'),
      day: changes.of('b', '2030-01-31'),
      otherDay: changes.of('b', '2030-01-30'),
    });
    await exec(
      `SET LOCAL datestyle = German; INSERT INTO a VALUES ('M'); INSERT INTO b VALUES ('31.01.2030')`,
    );
    expect(await woken()).toBe('medium day');
  });

  test('refuses a scope that could not be matched', async () => {
    const { exec, changes } = await open();
    await exec('CREATE TABLE t (at timestamptz)');
    await expect(changes({ t: { scope: 'at' } }).install()).rejects.toThrow(
      /of the type "timestamp/,
    );
  });

  test('needs no rights of a writer, and tells a node which it lacks', async () => {
    const { exec, woken } = await openShop(await open());
    await exec('CREATE ROLE clerk LOGIN; GRANT INSERT ON orders TO clerk');
    const pool = newPool(urlOf('clerk'));
    expect(await pool.query(addTo('north')).then(woken)).toBe('north orders');

    const changes = postgresChanges(pool, shopTables);
    await changes.install();
    const node = listenTo({ south: changes.of('orders', 'south') });
    await expect(node.look()).rejects.toThrow('permission denied');
    await exec(node.errors[0]!.message.split('run: ')[1]!.replaceAll('<role>', 'clerk'));
    await node.woken();
    expect(await exec(addTo('south', 2)).then(node.woken)).toBe('south');
    const unowned = postgresChanges(pool, { orders: {} }).install();
    await expect(unowned).rejects.toThrow('Run changes.sql as the owner');
  });

  test("leaves a writer's row count, lastval() and random numbers alone", async () => {
    const { connect, exec } = await openShop(await open());
    await exec('CREATE SEQUENCE ids START 70');
    const writer = await connect();
    const draw = async () => (await writer.query('SELECT random() AS n')).rows[0].n;
    const expected = await writer.query('SELECT setseed(0.5)').then(draw);
    await writer.query('SELECT setseed(0.5)');
    const insert = "INSERT INTO orders SELECT nextval('ids'), n FROM generate_series(1, 600) n";
    expect((await writer.query(insert)).rowCount).toBe(600);
    expect((await writer.query('SELECT lastval()')).rows).toEqual([{ lastval: '669' }]);
    expect(await draw()).toBe(expected);
  });

  test('installs beside a long transaction, without holding up other writers for long', async () => {
    const { exec, connect, changes, valueOf } = await open();
    await exec(SHOP);
    const long = await connect();
    await long.query(`BEGIN; ${addTo('north')}`);
    const installing = changes(shopTables).install();
    await vi.waitUntil(
      () => valueOf('SELECT count(*) > 0 FROM pg_locks WHERE NOT granted'),
      20_000,
    );
    await exec(addTo('south', 2));
    await long.query('COMMIT');
    await installing;
    await long.query(`BEGIN; ${addTo('north', 3)}`);
    await exec(`SET LOCAL lock_timeout = 1; ${changes(shopTables).sql}`);
  });

  test('leaves nothing behind after uninstall()', async () => {
    const { changes, stop, database } = await openPartitions();
    stop();
    await changes.uninstall();
    const left = `SELECT count(*) FROM (SELECT tgname FROM pg_trigger
      UNION SELECT nspname FROM pg_namespace) names WHERE tgname LIKE 'actorwire%'`;
    expect(await database.valueOf(left)).toBe('0');
  });

  test('is failed while Postgres restarts, and then wakes all', async () => {
    const { look, woken, events, errors, wokenBy } = await openShop(await open());
    await server().kill();
    await expect(look()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    await server().start();
    expect(await woken()).toBe(ALL);
    expect([events.length, events.at(-1), new Set(errors).size]).toEqual([
      8,
      'customers recovered',
      1,
    ]);
    expect(await wokenBy(addTo('north'))).toBe('north orders');
  });

  test('polls with one statement, and takes no part in serializable transactions', async () => {
    const { exec, valueOf, connect } = await open();
    await exec(SHOP);
    const options = '-c default_transaction_isolation=serializable';
    const pool = newPool(server().url, { options });
    const changes = postgresChanges(pool, shopTables);
    await changes.install();
    const writer = await connect();
    await writer.query(`BEGIN ISOLATION LEVEL SERIALIZABLE; ${addTo('north')}`);
    const { woken } = await follow(shopTargets(changes));
    await woken();
    expect(await valueOf("SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock'")).toBe('0');
  });

  describe('pruning', () => {
    /** Each statement adds 1,000 rows to the log, and so is sure to prune. */
    const TOUCH = (table = 'wide') => `UPDATE ${table} SET s = s`;

    async function openWide() {
      const database = await open();
      const tables = ['wide', 'wide2', 'wide3'];
      for (const table of tables) {
        await database.exec(`CREATE TABLE ${table} AS SELECT generate_series(1, 1000) AS s`);
      }
      await database.exec(`${SHOP}; CREATE TABLE notes (n integer)`);
      const scoped = { scope: 's' };
      const changes = database.changes({
        ...shopTables,
        wide: scoped,
        wide2: scoped,
        wide3: scoped,
      });
      await changes.install();
      const write = async (times: number, level = 'READ COMMITTED') => {
        for (let i = 0; i < times; i++) {
          await database.exec(`SELECT pg_stat_force_next_flush();
            COMMIT; BEGIN ISOLATION LEVEL ${level}; ${TOUCH()}; COMMIT`);
        }
      };
      return { ...database, changes, write };
    }

    test.each([
      ['READ COMMITTED', 25, 13_000],
      ['REPEATABLE READ', 25, 13_000],
      ['SERIALIZABLE', 70, 53_000],
    ])('bounds the log with no node, under writers at %s', async (level, times, bound) => {
      const { write, logSize, exec } = await openWide();
      await exec(
        `CREATE PUBLICATION everything FOR ALL TABLES; ALTER TABLE wide REPLICA IDENTITY FULL`,
      );
      onTestFinished(async () => void (await exec('DROP PUBLICATION everything')));
      await write(times, level);
      expect(await logSize()).toBeGreaterThanOrEqual(10_000);
      expect(await logSize()).toBeLessThan(bound);
    });

    test('bounds the log under writers of one row', async () => {
      const { write, logSize, exec } = await openWide();
      await write(11);
      await exec(`DO $$ BEGIN FOR n IN 1..12000 LOOP
        INSERT INTO customers VALUES (n); COMMIT; END LOOP; END $$`);
      expect(await logSize()).toBeLessThan(18_000);
    });

    test.each(['READ COMMITTED', 'REPEATABLE READ', 'SERIALIZABLE'])(
      'neither blocks nor fails a writer at %s',
      async (level) => {
        const { write, connect, logSize } = await openWide();
        await write(level === 'SERIALIZABLE' ? 56 : 14, level);
        const [first, second] = [await connect(), await connect()];
        const begin = `BEGIN ISOLATION LEVEL ${level}; SET LOCAL lock_timeout = 1; SELECT 1`;
        await second.query(begin);
        // The first is pruning as the second writes, and then has pruned behind the second's snapshot.
        await first.query(`${begin}; ${TOUCH('wide2')}`);
        await second.query(TOUCH('wide3'));
        await first.query('COMMIT');
        await second.query(`${TOUCH('wide3')}; COMMIT`);
        const size = await logSize();
        await first.query(`${begin}; ${TOUCH('wide2')}; ROLLBACK`);
        await write(4, level);
        expect(await logSize()).toBeLessThan(size + 3000);
      },
    );

    test('does not put a serializable writer between two others', async () => {
      const { write, connect, valueOf } = await openWide();
      await write(52, 'SERIALIZABLE');
      const horizon = () => valueOf('SELECT xid::text FROM actorwire.actorwire_changes_horizon');
      await write(1, 'SERIALIZABLE');
      const before = await horizon();
      const [reader, pruner, writer] = [await connect(), await connect(), await connect()];
      const begin = 'BEGIN ISOLATION LEVEL SERIALIZABLE';
      await reader.query(`${begin}; SELECT FROM notes; ${addTo('south', 2)}`);
      await pruner.query(`${begin}; INSERT INTO notes VALUES (1); ${`${TOUCH()};`.repeat(2)}`);
      await writer.query(`${begin}; ${addTo('north')}; COMMIT`);
      await pruner.query('COMMIT');
      await reader.query('COMMIT');
      expect(await horizon()).not.toBe(before);
    });

    test('wakes all on a node that may have missed a pruned row, and none on one that keeps up', async () => {
      const { write, changes, exec } = await openWide();
      const keepingUp = await follow({ north: changes.of('orders', 'north') });
      const pool = newPool(server().url, { max: 1 });
      const node = postgresChanges(pool, shopTables);
      const behind = await follow({ north: node.of('orders', 'north') });
      const held = await pool.connect();
      await exec(addTo('north'));
      expect(await keepingUp.woken()).toBe('north');
      for (let i = 0; i < 3; i++) expect(await write(5).then(keepingUp.woken)).toBe('');
      held.release();
      expect([await behind.woken(), await behind.woken(), behind.events]).toEqual([
        'north',
        '',
        [],
      ]);
    });

    test('recovers in a database that was restored from a dump of another server', async () => {
      const { write, changes, exec, logSize } = await openWide();
      await write(13);
      await exec(`UPDATE actorwire.actorwire_changes SET xid = (xid::text::bigint + 1e9)::text::xid8;
        UPDATE actorwire.actorwire_changes_horizon SET xid = '999999999';
        SELECT setval('actorwire.actorwire_changes_pruner', 1000000000)`);
      const { woken } = await follow({ wide: changes.of('wide', 1), orders: changes.of('orders') });
      expect(await woken()).toBe('');
      expect(await write(1).then(woken)).toBe('wide');
      await write(14);
      expect(await logSize()).toBeLessThan(13_000);
    });
  });
});
