import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { sqliteStore } from 'actorwire/entities';
import Database from 'libsql';
import AsyncDatabase from 'libsql/promise';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { DRIVERS, useSqlite } from '../../sql/sqlite-support.js';
import { collect, eventually, openAccounts, settle, useFakeClock } from '../support.js';
import { loadLimitSuite, refusalSuite, versionsOf } from './limits.js';
import { stored, storeSuite, write } from './suite.js';

function newFile() {
  const dir = mkdtempSync(join(tmpdir(), 'actorwire-sqlite-'));
  const handles: Database.Database[] = [];
  onTestFinished(() => {
    for (const handle of handles) if (handle.open) handle.close();
    rmSync(dir, { recursive: true });
  });
  const open = () => {
    const handle = new Database(join(dir, 'test.db'));
    handle.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF');
    handles.push(handle);
    return handle;
  };
  return { open, handles, path: join(dir, 'test.db') };
}

storeSuite(() => {
  const { open, handles } = newFile();
  const setReadOnly = (on: number) => handles.forEach((db) => db.exec(`PRAGMA query_only = ${on}`));
  return {
    connect: () => sqliteStore(open()),
    outage: { begin: () => setReadOnly(1), end: () => setReadOnly(0) },
  };
});

describe.each(DRIVERS.filter((driver) => driver !== 'libsql'))('with %s', (driver) => {
  const open = useSqlite(driver);
  storeSuite(async () => {
    const { own } = await open();
    return { connect: () => sqliteStore(own) };
  }, false);
});

test.each(['this handle', 'another handle'])(
  'waits for a transaction on %s, and leaves it alone',
  async (where) => {
    const { open } = newFile();
    const database = open();
    database.exec('CREATE TABLE own (n)');
    const { accounts } = openAccounts({ store: sqliteStore(database) });
    await accounts.get('a').ask('deposit', 1);
    const own = where === 'this handle' ? database : open();
    own.exec('BEGIN IMMEDIATE; INSERT INTO own VALUES (1)');
    const answer = collect(accounts.get('a').ask('deposit', 1));
    await settle();
    expect(answer).toMatchObject({ values: [], error: undefined });
    own.exec('COMMIT');
    await eventually(() => expect(answer.values).toEqual([2]));
    expect(database.prepare('SELECT n FROM own').all()).toEqual([{ n: 1 }]);
  },
);

loadLimitSuite(() => sqliteStore(newFile().open()));

const onBadData = (action: string) =>
  ['INSERT', 'UPDATE']
    .map(
      (event) => `CREATE TRIGGER on_${event} AFTER ${event} ON actorwire_entities
        WHEN new.data LIKE '%bad%' BEGIN ${action}; END;`,
    )
    .join('');

refusalSuite(
  [
    ['a unique index', 'CREATE UNIQUE INDEX own ON actorwire_entities (version)', 'UNIQUE'],
    [
      'an index on an expression',
      "CREATE INDEX own ON actorwire_entities (json(replace(data, 'bad', '\"')))",
      'malformed JSON',
    ],
    ['a trigger', onBadData("SELECT RAISE(ROLLBACK, 'database is locked')"), 'is locked'],
    [
      'a deferred constraint',
      `PRAGMA foreign_keys = ON; CREATE TABLE parent (id PRIMARY KEY);
        CREATE TABLE child (id REFERENCES parent DEFERRABLE INITIALLY DEFERRED);
        ${onBadData('INSERT INTO child VALUES (1)')}`,
      'FOREIGN KEY',
    ],
  ],
  async () => {
    const database = newFile().open();
    return { store: sqliteStore(database), exec: (sql) => database.exec(sql) };
  },
);

test('saves the state and the once-record together or not at all', async () => {
  const database = newFile().open();
  const store = sqliteStore(database);
  await store.save([write('a', undefined, stored('v1'))]);
  database.exec(`CREATE TRIGGER refuse BEFORE INSERT ON actorwire_once
    BEGIN SELECT RAISE(ABORT, 'no room'); END`);
  const change = write('a', 'v1', stored('v2'), [{ data: '1', expiresAt: 9e12 }]);
  await expect(store.save([change])).rejects.toMatchObject({ cause: { message: 'no room' } });
  expect(await versionsOf(store, 'a')).toEqual(['v1']);
  database.exec('DROP TRIGGER refuse');
  expect(await store.save([change])).toEqual([true]);
});

test('says that the outcome is unknown when a commit fails, but not when a read does', async () => {
  const database = newFile().open();
  const cause = new Error('disk I/O error');
  const store = sqliteStore({
    prepare: (sql) => database.prepare(sql),
    exec(sql) {
      database.exec(sql);
      if (sql === 'COMMIT') throw cause;
    },
  });
  const saving = store.save([write('a', undefined, stored('v1'))]);
  await expect(saving).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN', cause });
  await expect(versionsOf(store, 'a')).rejects.toBe(cause);
});

test('commits once a reader has left, where readers block a commit', async () => {
  const { open, path } = newFile();
  const database = open();
  database.exec('PRAGMA journal_mode = DELETE');
  const store = sqliteStore(database);
  await store.save([write('a', undefined, stored('v1'))]);
  const reader = new Database(path);
  onTestFinished(() => void reader.close());
  reader.exec('BEGIN; SELECT * FROM actorwire_entities');
  let made;
  const saving = store.save([write('a', 'v1', stored('v2'))]).then((result) => (made = result));
  await settle();
  expect(made).toBeUndefined();
  reader.exec('COMMIT');
  expect(await saving).toEqual([true]);
});

test.each([
  ['exist', 'v1'],
  ['do not exist yet', undefined],
])('reads and prunes beside a writer in WAL mode, when the tables %s', async (_, version) => {
  const { open } = newFile();
  const writer = open();
  if (version) await sqliteStore(writer).save([write('a', undefined, stored(version))]);
  const store = sqliteStore(open());
  writer.exec('BEGIN IMMEDIATE');
  // No timer fires, so an operation that waited for the lock would never end.
  useFakeClock();
  expect(await versionsOf(store, 'a')).toEqual([version]);
  expect(await store.alarms('n', 9e12, 1)).toEqual([]);
  await store.prune(1);
  writer.exec('COMMIT');
  expect(await store.save([write('a', version, stored('v2'))])).toEqual([true]);
});

test('reads through a handle that may not write, and says why it cannot save', async () => {
  const { open } = newFile();
  await sqliteStore(open()).save([write('a', undefined, stored('v1'))]);
  const database = open();
  database.exec('PRAGMA query_only = 1');
  const store = sqliteStore(database);
  expect(await versionsOf(store, 'a')).toEqual(['v1']);
  await expect(store.save([write('a', 'v1', stored('v2'))])).rejects.toMatchObject({
    code: 'SQLITE_READONLY',
  });
});

test('waits five seconds for a lock, and a prune no longer than its signal', async () => {
  const { open } = newFile();
  const store = sqliteStore(open());
  await store.save([write('a', undefined, stored('v1', { expiresAt: 1 }))]);
  open().exec('BEGIN IMMEDIATE');
  useFakeClock();
  const closing = new AbortController();
  const pruning = store.prune(2, closing.signal);
  await settle();
  expect(vi.getTimerCount()).toBe(1);
  closing.abort();
  await pruning;
  expect(vi.getTimerCount()).toBe(0);

  const saving = store.save([write('a', 'v1', stored('v2'))]).catch((error) => error.code);
  vi.advanceTimersByTime(5001);
  expect(await saving).toBe('SQLITE_BUSY');
});

test('saves through libsql on a URL, whole or not at all', async () => {
  const { path, open } = newFile();
  const server = new Worker(new URL('../fixtures/hrana-server.mjs', import.meta.url), {
    workerData: path,
  });
  onTestFinished(async () => void (await server.terminate()));
  const [port] = await once(server, 'message');
  const database = new Database(`http://127.0.0.1:${port}`);
  const store = sqliteStore(database);
  expect(await store.save([write('a', undefined, stored('v1'))])).toEqual([true]);
  database.exec('CREATE UNIQUE INDEX own ON actorwire_entities (version)');
  expect(await store.save([write('a', 'v1', stored('v2'))])).toEqual([true]);
  const clash = store.save([write('a', 'v2', stored('v3')), write('b', undefined, stored('v3'))]);
  await expect(clash).rejects.toMatchObject({ code: 'INVALID' });
  expect(await versionsOf(store, 'a', 'b')).toEqual(['v2', undefined]);
  expect(await versionsOf(sqliteStore(open()), 'a')).toEqual(['v2']);
});

test('refuses a driver that answers with promises', () => {
  expect(() => sqliteStore(new AsyncDatabase(':memory:', {}) as never)).toThrow(
    expect.objectContaining({ code: 'INVALID', message: expect.stringContaining('synchronous') }),
  );
});

test('fails calls once the handle is closed', async () => {
  const database = newFile().open();
  const { accounts } = openAccounts({ store: sqliteStore(database) });
  await accounts.get('a').ask('deposit', 1);
  database.close();
  await expect(accounts.get('a').ask('deposit', 1)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
});

test('reads times from a handle that gives bigints', async () => {
  const store = sqliteStore(newFile().open().defaultSafeIntegers(true));
  await openAccounts({ store }).accounts.get('a').ask('remindAt', 8e12);
  expect(await store.alarms('account', 9e12, 1)).toEqual([{ id: 'a', time: 8e12 }]);
});

test('refuses a file name', () => {
  expect(() => sqliteStore('fleet.db' as never)).toThrow('must be an open SQLite database');
});

test('prunes no further once its signal has aborted', async () => {
  const store = sqliteStore(newFile().open());
  const key = { name: 'n', id: 'a' };
  const entity = { version: 'v', data: '{}', alarm: undefined, expiresAt: 1 };
  await store.save([{ ...key, expected: undefined, entity, records: [] }]);
  await store.prune(2, AbortSignal.abort());
  expect(await store.load([key])).toMatchObject([{ entity }]);
  await store.prune(2, new AbortController().signal);
  expect(await store.load([key])).toEqual([{ entity: undefined, records: [] }]);
});
