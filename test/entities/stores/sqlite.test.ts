import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { sqliteStore } from 'actorwire/entities';
import Database from 'libsql';
import { expect, onTestFinished, test } from 'vitest';
import { collect, eventually, openAccounts, savedState, settle } from '../support.js';
import { storeSuite } from './suite.js';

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
  return { open, handles };
}

storeSuite(() => {
  const { open, handles } = newFile();
  const setReadOnly = (on: number) => handles.forEach((db) => db.exec(`PRAGMA query_only = ${on}`));
  return {
    connect: () => sqliteStore(open()),
    outage: { begin: () => setReadOnly(1), end: () => setReadOnly(0) },
  };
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

test('saves the state and the once-record together or not at all', async () => {
  const database = newFile().open();
  const store = sqliteStore(database);
  const { accounts } = openAccounts({ store });
  await accounts.get('a').ask('deposit', 1);
  database.exec(`CREATE TRIGGER refuse BEFORE INSERT ON actorwire_once
    BEGIN SELECT RAISE(ABORT, 'no room'); END`);
  const deposit = () => accounts.get('a').once('k').ask('deposit', 10);
  await expect(deposit()).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    cause: { message: 'no room' },
  });
  expect(await savedState(store, 'a')).toMatchObject({ balance: 1 });
  database.exec('DROP TRIGGER refuse');
  expect(await deposit()).toBe(11);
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
