import { memoryStore } from 'actorwire/entities';
import { expect, test, vi } from 'vitest';
import { Account, hundredfold } from './fixtures/account.js';
import {
  collect,
  faultyStore,
  newCluster,
  openAccounts,
  outcomes,
  savedState,
  settle,
} from './support.js';

test.each([-1, 1.5, NaN, '2', null])('a version of %s is refused', (version) => {
  expect(() => openAccounts({ version: version as number })).toThrow('version must be');
});

test('without migrate, a state that fits takes the new version as it starts', async () => {
  const store = memoryStore();
  await openAccounts({ store }).accounts.get('a').ask('deposit', 5);
  expect(await openAccounts({ store, version: 1 }).accounts.get('a').ask('balance')).toBe(5);
  const { accounts } = openAccounts({ store });
  expect(await outcomes([accounts.get('a').ask('balance')])).toEqual(['INVALID']);
});

test('a watcher on another node migrates a lower version, and refuses a higher one', async () => {
  const { addNode } = newCluster();
  const migrate = hundredfold;
  const [old, next, twin] = [
    await addNode(),
    await addNode({ version: 1, migrate }),
    await addNode({ version: 1, migrate }),
  ];
  await old.accounts.get('old').ask('deposit', 5);
  await next.accounts.get('new').ask('deposit', 7);
  const migrated = collect(next.accounts.get('old').watch());
  const same = collect(twin.accounts.get('new').watch());
  const refused = collect(old.accounts.get('new').watch());
  await settle();
  expect([migrated, same].map(({ values }) => values.map((s) => s.balance))).toEqual([[500], [7]]);
  expect(refused).toMatchObject({ values: [], error: { code: 'INVALID' } });
});

test('delete reaches the owner, follows the queued calls, and shows watchers the initial state', async () => {
  const { data, addNode } = newCluster();
  const [owner, other] = [await addNode(), await addNode()];
  const watch = collect(owner.accounts.get('a').watch());
  await owner.accounts.get('a').once('k').ask('deposit', 5);
  other.accounts.get('a').tell('deposit', 1);
  await other.accounts.delete('a');
  expect(await savedState(data, 'a')).toBeUndefined();
  expect(await other.accounts.get('a').once('k').ask('deposit', 5)).toBe(5);
  expect(watch.values.map(({ balance }) => balance)).toEqual([0, 5, 6, 0]);
});

test('delete starts no entity, and writes nothing for one that has no state', async () => {
  const store = faultyStore();
  await openAccounts({ store }).accounts.get('a').ask('deposit', 5);
  const started = vi.fn();
  class Eager extends Account {
    protected override started = started;
  }
  const { accounts, errors, running } = openAccounts({ store, factory: () => new Eager() });
  await Promise.all([accounts.delete('a'), accounts.delete('never')]);
  await settle();
  expect(store.commits.slice(1).flat()).toMatchObject([{ id: 'a', entity: undefined }]);
  expect([started.mock.calls, running(), errors]).toEqual([[], [], []]);
});

test('delete fails while the store is down, for a bad id, and after a close', async () => {
  const store = faultyStore();
  const { accounts } = openAccounts({ store });
  store.isDown = true;
  const calls = [accounts.delete('a'), accounts.delete(1 as never)];
  expect(await outcomes(calls)).toEqual(['UNAVAILABLE', 'INVALID']);
  await accounts.close();
  expect(await outcomes([accounts.delete('a')])).toEqual(['CLOSED']);
});
