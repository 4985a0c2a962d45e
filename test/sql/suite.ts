/* What holds for the changes of every database. */
import { expect, test } from 'vitest';
import type { Changes, TableOptions } from 'actorwire/sql';
import { follow, listenTo } from './support.js';

export interface TestDatabase {
  /** Runs statements as another program would. */
  exec(sql: string): Promise<unknown>;
  /** Runs a statement as the node would, and gives its rows. */
  select: (sql: string) => Promise<unknown[]>;
  /** The number of rows in the log. */
  logSize(): Promise<number>;
  changes<const Tables extends Record<string, TableOptions>>(tables: Tables): Changes<Tables>;
}

export const SHOP = `
  CREATE TABLE customers (id integer PRIMARY KEY, name text);
  CREATE TABLE orders (id integer PRIMARY KEY, warehouse text, total integer,
    customer integer REFERENCES customers ON DELETE CASCADE)`;
export const shopTables = { orders: { scope: 'warehouse' }, customers: {} };

export const numbers = (count: number) =>
  `WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < ${count})`;

export const shopTargets = (changes: Changes<typeof shopTables>) => ({
  north: changes.of('orders', 'north'),
  south: changes.of('orders', 'south'),
  orders: changes.of('orders'),
  customers: changes.of('customers'),
});

export async function openShop<Database extends TestDatabase>(database: Database) {
  await database.exec(SHOP);
  const changes = database.changes(shopTables);
  await changes.install();
  const listening = await follow(shopTargets(changes));
  const wokenBy = (sql: string) => database.exec(sql).then(listening.woken);
  return { ...database, ...listening, database, changes, wokenBy };
}

export function changesSuite(open: () => Promise<TestDatabase>) {
  test('wakes the scopes that a write touches, and no others', async () => {
    const { wokenBy, events } = await openShop(await open());
    expect(await wokenBy("INSERT INTO customers VALUES (1, 'a')")).toBe('customers');
    expect(await wokenBy("INSERT INTO orders VALUES (1, 'north', 5, 1)")).toBe('north orders');
    expect(await wokenBy('UPDATE orders SET total = 6')).toBe('north orders');
    expect(await wokenBy("UPDATE orders SET warehouse = 'south'")).toBe('north south orders');
    expect(await wokenBy('INSERT INTO orders VALUES (2, NULL, 5, NULL)')).toBe('orders');
    expect(await wokenBy('DELETE FROM orders WHERE id = 2')).toBe('orders');
    const upsert =
      "INSERT INTO orders VALUES (1, 'x') ON CONFLICT (id) DO UPDATE SET warehouse = 'north'";
    expect(await wokenBy(upsert.replace('orders', 'orders (id, warehouse)'))).toBe(
      'north south orders',
    );
    expect(await wokenBy('DELETE FROM customers')).toBe('north orders customers');
    expect(events).toEqual([]);
  });

  test('wakes nothing for a write that is rolled back or matches no row', async () => {
    const { wokenBy } = await openShop(await open());
    expect(
      await wokenBy("BEGIN; INSERT INTO orders (id, warehouse) VALUES (1, 'north'); ROLLBACK"),
    ).toBe('');
    expect(await wokenBy("UPDATE orders SET total = 1; UPDATE customers SET name = 'a'")).toBe('');
  });

  test('logs a bulk write once for each scope', async () => {
    const { wokenBy, logSize } = await openShop(await open());
    const bulk = `${numbers(12_000)} INSERT INTO orders (id, warehouse)
      SELECT n, CASE n % 2 WHEN 0 THEN 'north' ELSE 'west' END FROM numbers`;
    expect(await wokenBy(bulk)).toBe('north orders');
    expect(await logSize()).toBe(2);
  });

  test('logs a bulk write that cascades once for each scope too', async () => {
    const { wokenBy, logSize } = await openShop(await open());
    await wokenBy(`${numbers(300)} INSERT INTO customers (id) SELECT n FROM numbers;
      INSERT INTO orders SELECT id, 'north', 1, id FROM customers`);
    expect(await wokenBy('DELETE FROM customers')).toBe('north orders customers');
    expect(await logSize()).toBeLessThanOrEqual(4);
  });

  test('wakes all for a write to very many scopes, and keeps the log bounded', async () => {
    const { wokenBy, logSize } = await openShop(await open());
    const bulk = `${numbers(12_000)} INSERT INTO orders (id, warehouse)
      SELECT n, CASE n WHEN 1 THEN 'north' ELSE 'w' || n END FROM numbers`;
    expect(await wokenBy(bulk)).toContain('north south orders');
    expect(await logSize()).toBeLessThan(10_300);
  });

  test('matches a scope of text, an integer or a uuid, however it is spelled', async () => {
    const database = await open();
    const uuid = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';
    await database.exec(`CREATE TABLE a (s bigint); CREATE TABLE b (s uuid); CREATE TABLE c (s boolean);
      CREATE TABLE d (s text); CREATE TABLE e (s numeric(5, 2))`);
    const scoped = { scope: 's' };
    const changes = database.changes({ a: scoped, b: scoped, c: scoped, d: scoped, e: scoped });
    await changes.install();
    const { woken } = await follow({
      number: changes.of('a', 70),
      text: changes.of('a', '070'),
      bigint: changes.of('a', 2n ** 60n + 1n),
      uuid: changes.of('b', uuid.toUpperCase()),
      boolean: changes.of('c', true),
      odd: changes.of('d', `'; "é😀\\`),
      none: changes.of('d', null),
      decimal: changes.of('e', 1.5),
      otherNumber: changes.of('a', 7),
      otherBigint: changes.of('a', 2n ** 60n),
      otherBoolean: changes.of('c', false),
    });
    await database.exec(`INSERT INTO a VALUES (70), (${2n ** 60n + 1n}); INSERT INTO b VALUES ('${uuid}');
      INSERT INTO c VALUES (true); INSERT INTO d VALUES ('''; "é😀\\'), (NULL); INSERT INTO e VALUES (1.5)`);
    expect(await woken()).toBe('number text bigint uuid boolean odd none decimal');
  });

  test('quotes names', async () => {
    const database = await open();
    const [table, scope] = [`Or"ders'; $log$ %s.\\ $install$`, `Ware"house' $log$ $& %I\\`];
    const quoted = (name: string) => `"${name.replaceAll('"', '""')}"`;
    await database.exec(
      `CREATE TABLE ${quoted(table)} (id integer PRIMARY KEY, ${quoted(scope)} text)`,
    );
    const changes = database.changes({ [table]: { scope } });
    await changes.install();
    const { woken, events } = await follow({
      a: changes.of(table, 'a'),
      b: changes.of(table, 'b'),
    });
    await database.exec(`INSERT INTO ${quoted(table)} VALUES (1, 'a')`);
    expect([await woken(), events]).toEqual(['a', []]);
  });

  test('installs again, from several nodes at once and from the text, with one row for a write', async () => {
    const database = await open();
    await database.exec(SHOP);
    const nodes = [1, 2, 3, 4].map(() => database.changes(shopTables));
    await Promise.all(nodes.map((changes) => changes.install()));
    await database.exec(nodes[0]!.sql);
    await nodes[0]!.install();
    await database.exec("INSERT INTO orders (id, warehouse) VALUES (1, 'north')");
    expect(await database.logSize()).toBe(1);
  });

  test('works from the text alone, and beside a program that declares another scope', async () => {
    const database = await open();
    await database.exec(SHOP);
    const changes = database.changes(shopTables);
    const other = database.changes({ orders: { scope: 'total' } });
    await database.exec(changes.sql);
    await other.install();
    const first = await follow({
      north: changes.of('orders', 'north'),
      five: changes.of('orders', 5),
    });
    const second = await follow({
      north: other.of('orders', 'north'),
      five: other.of('orders', 5),
    });
    await database.exec("INSERT INTO orders (id, warehouse, total) VALUES (1, 'north', 5)");
    expect([await first.woken(), await second.woken(), first.events]).toEqual([
      'north',
      'five',
      [],
    ]);
  });

  test('says what to run while there is no log, and recovers once there is', async () => {
    const database = await open();
    await database.exec(SHOP);
    const changes = database.changes(shopTables);
    const { look, woken, events, errors } = listenTo({ orders: changes.of('orders') });
    await expect(look()).rejects.toThrow(/There is no log.*changes\.install\(\)/);
    await database.changes(shopTables).install();
    expect(await woken()).toBe('orders');
    await changes.uninstall();
    await changes.uninstall();
    await expect(look()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(events).toEqual(['orders failed', 'orders recovered', 'orders failed']);
    expect(errors[1]?.message).toContain('changes.install()');
    await database.exec("INSERT INTO orders (id, warehouse) VALUES (1, 'north')");
    await expect(database.logSize()).rejects.toThrow();
  });

  test('fails only the table that lacks its triggers', async () => {
    const database = await open();
    await database.exec(SHOP);
    await database.changes({ customers: {} }).install();
    const changes = database.changes(shopTables);
    const { woken, events, errors } = await follow({
      north: changes.of('orders', 'north'),
      customers: changes.of('customers'),
    });
    expect(errors[0]?.message).toMatch(/"orders" lacks its triggers.*changes\.install\(\)/);
    await changes.install();
    expect(await woken()).toContain('north');
    expect(events).toEqual(['north failed', 'north recovered']);
  });

  test.each([
    [{ Absent: {} }, 'The table "Absent" does not exist'],
    [{ orders: { scope: 'depot' } }, 'has no column "depot"'],
    [{ totals: {} }, /"totals" is (not a table|a view)/],
  ])('refuses to install %j, and installs nothing', async (tables, message) => {
    const database = await open();
    await database.exec(`${SHOP}; CREATE VIEW totals AS SELECT total FROM orders`);
    const installing = database.changes({ customers: {}, ...tables } as never).install();
    await expect(installing).rejects.toThrow(message);
    await expect(installing).rejects.toMatchObject({ code: 'INVALID' });
    await expect(database.logSize()).rejects.toThrow();
  });

  test('refuses a table or a scope that was not declared', async () => {
    const database = await open();
    const changes = database.changes({ orders: { scope: 'warehouse' }, customers: {} });
    // @ts-expect-error The table was not declared.
    expect(() => changes.of('order')).toThrow('"order" was not declared');
    // @ts-expect-error The table has no scope.
    expect(() => changes.of('customers', 1)).toThrow('declared with no scope');
    // @ts-expect-error A scope is a single value.
    expect(() => changes.of('orders', { warehouse: 'north' })).toThrow('A scope must be text');
    // @ts-expect-error A scope is an option.
    expect(() => database.changes({ orders: 'warehouse' })).toThrow('"orders" must be an object');
    expect(() => database.changes({ orders: { scope: '' } })).toThrow('The scope of "orders"');
    expect(() => database.changes({})).toThrow('tables must be an object with a table');
    expect(changes.of('orders', undefined)).toEqual(changes.of('orders'));
  });
}
