import { memoryStore } from 'actorwire/entities';
import { expect, test, vi } from 'vitest';
import { idsOf, indexes } from './stores/finding.js';
import {
  advance,
  deferred,
  openAccounts,
  outcomes,
  settle,
  upTo,
  useFakeClock,
} from './support.js';

test.each([
  [{ where: { colour: 'red' } }, 'have no index "colour"'],
  [{ where: { toString: 'red' } }, 'have no index "toString"'],
  [{ where: { note: null } }, 'where.note must be text'],
  [{ where: { note: ['a'] } }, 'where.note must be text'],
  [{ where: 'note' }, 'where must be an object'],
  [{ after: 1 }, 'after must be an id'],
  [{ limit: 0 }, 'limit must be'],
  [null, 'query must be an object'],
])('the query %j is refused', async (query, message) => {
  await expect(openAccounts({ indexes }).accounts.list(query as never)).rejects.toMatchObject({
    code: 'INVALID',
    message: expect.stringContaining(message),
  });
});

test('undefined is no condition, and bad indexes are refused', async () => {
  const { accounts } = openAccounts({ indexes });
  await accounts.get('a').ask('note', 'x');
  expect(await accounts.count({ where: { note: undefined } })).toBe(1);
  expect(() => openAccounts({ indexes: [] as never })).toThrow('indexes must be an object');
  expect(() => openAccounts({ indexes: { a: 'a' as never } })).toThrow('indexes.a must be');
});

test.each([
  ['throws', () => JSON.parse('{')],
  ['gives a date', () => new Date()],
  ['is async', () => Promise.reject(new Error('late'))],
])('an index that %s fails its own turn, and no other', async (_, bad) => {
  const { accounts } = openAccounts({ indexes: { i: ({ balance }) => balance === 13 && bad() } });
  const calls = [1, 12, 1].map((amount) => accounts.get('a').ask('deposit', amount));
  expect(await outcomes(calls)).toEqual([1, 'INVALID', 2]);
});

test('a store of four methods has no list, and takes no indexes', async () => {
  const { load, save, alarms, prune } = memoryStore();
  const store = { load, save, alarms, prune };
  await expect(openAccounts({ store }).accounts.list()).rejects.toThrow('cannot find entities');
  expect(() => openAccounts({ store, indexes })).toThrow('a built-in store');
});

test('calls that wait for the review fail with the store, or at a close', async () => {
  const store = memoryStore();
  const review = vi.spyOn(store.finder!, 'review').mockRejectedValue(new Error('No disk.'));
  const { accounts, errors } = openAccounts({ store, indexes });
  expect(await outcomes([accounts.list(), accounts.count()])).toEqual([
    'UNAVAILABLE',
    'UNAVAILABLE',
  ]);
  expect(errors.map(({ message }) => message)).toEqual([expect.stringContaining('No disk.')]);
  review.mockReset();
  expect(await accounts.count()).toBe(0);

  const held = deferred<never>();
  review.mockReturnValue(held.promise);
  const closing = openAccounts({ store, indexes }).accounts;
  const waiting = outcomes([closing.list()]);
  await settle();
  await closing.close();
  held.reject(new Error('Too late.'));
  expect([await waiting, await outcomes([closing.count()])]).toEqual([['CLOSED'], ['CLOSED']]);
});

test('an idle review takes a small page a second, and hurries once it finds work', async () => {
  useFakeClock();
  const store = memoryStore();
  const other = openAccounts({ store }).accounts;
  const depositToAll = async () => {
    for (const n of upTo(3000)) other.get(`a${n}`).tell('deposit', 1);
    await advance(1);
  };
  await depositToAll();
  const { accounts } = openAccounts({ store, indexes });
  await advance(1);
  const review = vi.spyOn(store.finder!, 'review');
  await advance(3000);
  expect(review.mock.calls.map(([, , , size]) => size)).toEqual([200, 200, 200]);
  await depositToAll();
  await advance(4000, 250);
  expect(await idsOf(accounts.list({ where: { balance: 2 }, limit: 1 }))).toEqual(['a0']);
  expect(await accounts.count({ where: { balance: 2 } })).toBe(3000);
});
