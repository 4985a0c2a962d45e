import { describe, expect, test } from 'vitest';
import { sqliteChanges } from 'actorwire/sql';
import { nextTurn } from '../support/channel.js';
import { DRIVERS, useSqlite } from './sqlite-support.js';
import { changesSuite, numbers, openShop, SHOP, shopTables } from './suite.js';
import { follow } from './support.js';

describe.each(DRIVERS)('sqliteChanges on %s', (driver) => {
  const open = useSqlite(driver);

  changesSuite(open);

  test.each([
    ['the rowid', 'id INTEGER PRIMARY KEY, code, s', '', 'a b'],
    ['a primary key', 'id TEXT PRIMARY KEY, code, s', '', 'a b'],
    ['a key without case', 'id, code, s', 'UNIQUE INDEX i ON t (code COLLATE NOCASE)', 'a b'],
    ['an expression', 'id, code, s', 'UNIQUE INDEX i ON t (lower(code))', 'a b c'],
    ['a partial index', 'id, code, s', 'UNIQUE INDEX i ON t (id) WHERE id > 0', 'a b c'],
    ['no key across scopes', 'id, code, s', 'UNIQUE INDEX i ON t (s, lower(code))', 'b'],
  ])('wakes the scope of a row that REPLACE deletes by %s', async (_, columns, index, expected) => {
    const database = await open();
    await database.exec(`CREATE TABLE t (${columns}); ${index && `CREATE ${index};`}
    INSERT INTO t VALUES (1, 'x', 'a')`);
    const changes = database.changes({ t: { scope: 's' } });
    await changes.install();
    const of = (scope: string) => changes.of('t', scope);
    const { woken } = await follow({ a: of('a'), b: of('b'), c: of('c') });
    await database.exec("REPLACE INTO t VALUES (1, 'X', 'b')");
    expect(await woken()).toBe(expected);
    await database.exec("INSERT INTO t VALUES (2, 'y', 'a')").then(woken);
    await database.exec("UPDATE OR REPLACE t SET id = 2, code = 'Y' WHERE s = 'b'");
    expect(await woken()).toBe(expected);
  });

  test('asks for install() once a table has a new unique key', async () => {
    const { wokenBy, changes, errors, woken, events } = await openShop(await open());
    expect(await wokenBy('CREATE UNIQUE INDEX total ON orders (total)')).toContain('north');
    expect(events).toEqual(['north warned', 'south warned', 'orders warned']);
    expect(errors[0]?.message).toMatch(/unique keys.*changes\.install\(\)/);
    await changes.install();
    await wokenBy("INSERT INTO orders (warehouse, total) VALUES ('north', 1)");
    await woken();
    expect(await wokenBy("REPLACE INTO orders (warehouse, total) VALUES ('south', 1)")).toBe(
      'north south orders',
    );
    expect(events).toHaveLength(3);
  });

  test('notices a migration that rebuilds a table, and moves the triggers', async () => {
    const { wokenBy, changes, events, woken } = await openShop(await open());
    await wokenBy('ALTER TABLE orders RENAME TO old_orders; CREATE TABLE orders (warehouse)');
    expect(events).toEqual(['north failed', 'south failed', 'orders failed']);
    await changes.install();
    expect(await woken()).toContain('north');
    expect(await wokenBy("INSERT INTO old_orders (warehouse) VALUES ('south')")).toBe('');
    expect(await wokenBy("INSERT INTO orders VALUES ('south')")).toBe('south orders');
    expect(events.slice(3)).toEqual(['north recovered', 'south recovered', 'orders recovered']);
  });

  test("leaves a write's row count, rowid and way of handling conflicts alone", async () => {
    const { other, woken } = await openShop(await open());
    const insert = other.prepare(
      "INSERT OR IGNORE INTO orders (id, warehouse) VALUES (?, 'north')",
    );
    for (const id of [70, 71]) {
      expect(insert.run(id)).toMatchObject({ changes: 1, lastInsertRowid: id });
      expect(await woken()).toBe('north orders');
    }
    expect(insert.run(71)).toMatchObject({ changes: 0 });
  });

  test('waits for a transaction on its own handle, and never tells what that rolls back', async () => {
    const { own, woken } = await openShop(await open());
    own.exec("BEGIN; INSERT INTO orders (warehouse) VALUES ('north')");
    const looking = woken();
    await nextTurn();
    await nextTurn();
    own.exec("ROLLBACK; INSERT INTO orders (warehouse) VALUES ('south')");
    expect(await looking).toBe('south orders');
  });

  test('matches a uuid that is stored as a blob, and reads scopes that are not text', async () => {
    const database = await open();
    await database.exec('CREATE TABLE t (s)');
    const changes = database.changes({ t: { scope: 's' } });
    await changes.install();
    const { woken } = await follow({
      uuid: changes.of('t', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'),
      real: changes.of('t', 2),
      nul: changes.of('t', 'a\0b'),
    });
    await database.exec(`INSERT INTO t VALUES (x'a0eebc999c0b4ef8bb6d6bb9bd380a11'), (2.0),
    ('a' || char(0) || 'b'), (CAST(x'ff' AS TEXT))`);
    expect(await woken()).toBe('uuid real nul');
  });

  test('reads through a handle that may not write and gives bigints', async () => {
    const { own, exec, other } = await open();
    await exec(SHOP);
    await sqliteChanges(other, shopTables).install();
    own.defaultSafeIntegers?.(true);
    own.exec('PRAGMA query_only = 1');
    const changes = sqliteChanges(own, shopTables);
    await changes.install();
    const { woken } = await follow({ north: changes.of('orders', 'north') });
    expect(await exec("INSERT INTO orders (warehouse) VALUES ('north')").then(woken)).toBe('north');
    await expect(changes.uninstall()).rejects.toThrow(/were not removed.*readonly/);
  });

  test('leaves nothing behind after uninstall()', async () => {
    const { changes, other, stop } = await openShop(await open());
    stop();
    await changes.uninstall();
    expect(other.prepare('SELECT name FROM sqlite_master').all()).toEqual([
      { name: 'customers' },
      { name: 'orders' },
    ]);
  });

  test('wakes all on a node that may have missed a pruned row', async () => {
    const { wokenBy } = await openShop(await open());
    const others = `${numbers(10_500)} INSERT INTO orders (warehouse) SELECT 'w' || n FROM numbers`;
    expect(await wokenBy(`INSERT INTO customers VALUES (1, 'a'); ${others}`)).toContain(
      'customers',
    );
  });

  test('covers a DELETE of all rows, which SQLite would otherwise do without visiting them', async () => {
    const { wokenBy } = await openShop(await open());
    await wokenBy("INSERT INTO orders (warehouse) VALUES ('south')");
    expect(await wokenBy('DELETE FROM orders')).toBe('south orders');
  });
});
