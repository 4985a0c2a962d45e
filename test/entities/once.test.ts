import { ActorwireError } from 'actorwire';
import { memoryStore } from 'actorwire/entities';
import { of } from 'rxjs';
import { expect, test } from 'vitest';
import {
  advance,
  collect,
  faultyStore,
  openAccounts,
  outcomes,
  savedState,
  settle,
  upTo,
  useFakeClock,
} from './support.js';

test('a repeat gets the first answer without running, at once and after a restart', async () => {
  const store = memoryStore();
  const first = openAccounts({ store }).accounts;
  const calls = ['k', 'k', 'other', 'k'].map((key) => first.get('a').once(key).ask('deposit', 5));
  expect(await outcomes(calls)).toEqual([5, 5, 10, 5]);
  await first.close();
  const { accounts } = openAccounts({ store });
  accounts.get('a').once('other').tell('deposit', 5);
  expect(await accounts.get('a').once('k').ask('deposit', 5)).toBe(5);
  expect(await accounts.get('a').ask('balance')).toBe(10);
  expect(await accounts.get('b').once('k').ask('deposit', 7)).toBe(7);
});

test('a repeat waits until the first answer is saved', async () => {
  const store = faultyStore();
  const once = openAccounts({ store }).accounts.get('a').once('k');
  const release = store.hold();
  const calls = upTo(2).map(() => collect(once.ask('deposit', 1)));
  await settle();
  expect(calls.flatMap(({ values }) => values)).toEqual([]);
  release();
  await settle();
  expect(calls.flatMap(({ values }) => values)).toEqual([1, 1]);
});

test('an ActorwireError is an answer, and is repeated whole', async () => {
  const store = memoryStore();
  const first = openAccounts({ store }).accounts;
  const hidden = () =>
    Promise.reject(new ActorwireError('SECRET', 'Not for clients.', { expose: false }));
  await outcomes([
    first.get('a').once('k').ask('withdraw', 5),
    first.get('a').once('h').ask('run', hidden),
  ]);
  await first.get('a').ask('deposit', 100);
  const account = openAccounts({ store, supervision: 'stop' }).accounts.get('a');
  const repeat = await account
    .once('k')
    .ask('withdraw', 5)
    .catch((error: unknown) => error);
  expect(repeat).toBeInstanceOf(ActorwireError);
  expect(repeat).toMatchObject({
    code: 'NO_FUNDS',
    message: 'Not enough.',
    expose: true,
    data: { balance: 0, at: new Date(5) },
  });
  await expect(account.once('h').ask('run', () => 1)).rejects.toMatchObject({
    code: 'SECRET',
    expose: false,
  });
  expect(await account.ask('balance')).toBe(100);
});

test.each([new Error('A bug.'), new ActorwireError('TIMEOUT', 'The bank is slow.')])(
  'after %s a repeat runs',
  async (error) => {
    const once = openAccounts().accounts.get('a').once('k');
    await expect(once.ask('run', () => Promise.reject(error))).rejects.toBe(error);
    expect(await once.ask('run', (self) => self.deposit(1))).toBe(1);
  },
);

test('a key cannot serve two messages', async () => {
  const once = openAccounts().accounts.get('a').once('k');
  await once.ask('deposit', 5);
  await expect(once.ask('withdraw', 5)).rejects.toThrow('The key "k" was used for "deposit"');
});

test.each([
  ['a stream', of(1), 'answers with a stream'],
  ['a function', { run() {} }, 'cannot be saved or sent: it holds a function'],
])(
  '%s cannot be saved as an answer, so the message takes no effect',
  async (_name, answer, problem) => {
    const account = openAccounts().accounts.get('a');
    await expect(account.once('k').ask('run', (self) => (self.deposit(1), answer))).rejects.toThrow(
      problem,
    );
    expect(await account.ask('balance')).toBe(0);
  },
);

test('a record is made though the asker has left', async () => {
  const once = openAccounts().accounts.get('a').once('k');
  const first: { stop(): void } = collect(
    once.ask('run', async (self) => (first.stop(), self.deposit(1))),
  );
  expect(await once.ask('run', (self) => self.deposit(1))).toBe(1);
});

test('records last ten minutes, and then leave the store with a deleted entity', async () => {
  useFakeClock();
  const store = memoryStore();
  const account = openAccounts({ store }).accounts.get('a');
  await account.once('k').ask('deposit', 5);
  await account.once('bye').ask('remove');
  await advance(599_000, 60_000);
  expect(await account.once('k').ask('deposit', 5)).toBe(5);
  expect(await savedState(store, 'a')).toBeUndefined();
  await advance(122_000, 60_000);
  expect(await store.load([{ name: 'account', id: 'a' }])).toEqual([
    { entity: undefined, records: [] },
  ]);
  expect(await account.once('k').ask('deposit', 7)).toBe(7);
});

test('an entity that outlives its last record goes on as if nothing had been dropped', async () => {
  useFakeClock();
  const store = faultyStore();
  const { accounts, errors } = openAccounts({ store, once: { maxAge: 1000 } });
  const account = accounts.get('a');
  const watch = collect(account.watch());
  await account.once('k').ask('read');
  await advance(62_000, 2000);
  expect((await store.load([{ name: 'account', id: 'a' }]))[0]?.entity).toBeUndefined();
  const release = store.hold();
  const stream = collect(
    account.ask('run', async function* (self) {
      yield self.deposit(1);
    }),
  );
  await settle();
  const later = outcomes([account.once('later').ask('deposit', 2)]);
  await settle();
  release();
  expect(await later).toEqual([3]);
  await settle();
  expect(stream).toMatchObject({ values: [1], isComplete: true });
  expect(watch.values.map(({ balance }) => balance)).toEqual([0, 1, 3]);
  expect(await openAccounts({ store }).accounts.get('a').once('later').ask('deposit', 2)).toBe(3);
  expect(errors).toEqual([]);
});

test('an entity that has only records does not overwrite what another process saved', async () => {
  const store = memoryStore();
  const account = openAccounts({ store }).accounts.get('a');
  await account.once('k').ask('read');
  await openAccounts({ store }).accounts.get('a').ask('deposit', 5);
  expect(await account.ask('deposit', 1)).toBe(6);
});

test('at maxRecords a new key is refused, and no record is dropped early', async () => {
  useFakeClock();
  const account = openAccounts({ once: { maxRecords: 2, maxAge: 1000 } }).accounts.get('a');
  const deposit = (key: string) => account.once(key).ask('deposit', 1);
  expect(await outcomes(['a', 'b', 'c', 'a'].map(deposit))).toEqual([1, 2, 'OVERLOADED', 1]);
  await advance(1000);
  expect(await outcomes(['c', 'a'].map(deposit))).toEqual([3, 4]);
});

test('a save holds only its new records', async () => {
  const store = faultyStore();
  const account = openAccounts({ store }).accounts.get('a');
  await outcomes(upTo(500).map((n) => account.once(`key ${n}`).ask('deposit', 1)));
  await account.once('last').ask('deposit', 1);
  expect(JSON.stringify(store.commits.at(-1)).length).toBeLessThan(400);
});

test('when a commit is not confirmed, the call waits out the outage and finds its answer', async () => {
  useFakeClock();
  const store = faultyStore();
  const account = openAccounts({ store }).accounts.get('a');
  await account.ask('read');
  const { load } = store;
  store.load = () => Promise.reject(new Error('Still down.'));
  store.errorAfterSave = new ActorwireError('OUTCOME_UNKNOWN', 'No answer.');
  const calls = outcomes([account.once('k').ask('deposit', 1), account.ask('deposit', 10)]);
  await advance(5000);
  store.load = load;
  await advance(500);
  expect(await calls).toEqual([1, 'OUTCOME_UNKNOWN']);
  expect(await account.ask('balance')).toBe(11);
});

test('if that outage lasts, the outcome stays unknown', async () => {
  useFakeClock();
  const store = faultyStore();
  const account = openAccounts({ store }).accounts.get('a');
  await account.ask('read');
  store.load = () => Promise.reject(new Error('Still down.'));
  store.errorAfterSave = new ActorwireError('OUTCOME_UNKNOWN', 'No answer.');
  const call = outcomes([account.once('k').ask('deposit', 1)]);
  await advance(31_000);
  expect(await call).toEqual(['OUTCOME_UNKNOWN']);
});
