/* What entities do when their store doubts, refuses, lags or is lost. */
import { ActorwireError } from 'actorwire';
import { memoryStore, type EntityStore, type EntityWrite } from 'actorwire/entities';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { Follower } from '../../src/core/freshness.js';
import {
  advance,
  collect,
  faultyStore,
  newCluster,
  openAccounts,
  outcomes,
  savedState,
  settle,
  upTo,
  useFakeClock,
} from './support.js';

beforeEach(useFakeClock);

/** Leaves the store's next commit unconfirmed. The result lets that commit reach the data. */
function delayNextCommit(store: EntityStore, data: EntityStore) {
  let late: readonly EntityWrite[];
  vi.spyOn(store, 'save').mockImplementationOnce(async (writes) => {
    late = writes;
    throw new ActorwireError('OUTCOME_UNKNOWN', 'The commit was not confirmed.');
  });
  return async () => (await data.save(late))[0];
}

function refusing(data: EntityStore, isBad: (write: EntityWrite) => boolean, code = 'INVALID') {
  const save = vi.fn(async (writes: readonly EntityWrite[]) => {
    if (writes.some(isBad)) throw new ActorwireError(code, 'It breaks a constraint.');
    return data.save(writes);
  });
  return { ...data, save };
}

describe('a write in doubt', () => {
  test.each([0, 1])('cannot land once an answer has shown the balance of %i', async (balance) => {
    const data = memoryStore();
    const store = { ...data };
    const account = openAccounts({ store }).accounts.get('a');
    await account.ask('deposit', balance);
    const land = delayNextCommit(store, data);
    const calls = [account.ask('deposit', 100), account.ask('balance')];
    expect(await outcomes(calls)).toEqual(['OUTCOME_UNKNOWN', balance]);
    expect(await land()).toBe(false);
  });

  test('reaches watchers if it lands while the store is still down', async () => {
    const data = memoryStore();
    const store = faultyStore(data);
    const account = openAccounts({ store }).accounts.get('a');
    await account.ask('deposit', 1);
    const watch = collect(account.watch());
    const land = delayNextCommit(store, data);
    store.isDown = true;
    await outcomes([account.ask('deposit', 100)]);
    await advance(60_000, 2000);
    expect(await land()).toBe(true);
    store.isDown = false;
    await advance(3000);
    expect(watch.values.map(({ balance }) => balance)).toEqual([1, 101]);
  });

  test('is settled though no one calls the entity again', async () => {
    const data = memoryStore();
    const store = faultyStore(data);
    const account = openAccounts({ store }).accounts.get('a');
    await account.ask('deposit', 1);
    const land = delayNextCommit(store, data);
    store.isDown = true;
    await outcomes([account.ask('deposit', 100)]);
    await advance(5000);
    store.isDown = false;
    await advance(3000);
    expect(await land()).toBe(false);
  });

  test.each(['closes', 'is cut off'])(
    'is settled by the next owner if its node %s',
    async (end) => {
      const { data, addNode } = newCluster();
      const [a, b] = [await addNode(), await addNode()];
      await a.accounts.get('x').ask('deposit', 1);
      const land = delayNextCommit(a.store, data);
      a.store.isDown = true;
      await outcomes([a.accounts.get('x').ask('deposit', 100)]);
      if (end === 'closes') void a.accounts.close();
      else a.network.isCut = true;
      await advance(8000);
      expect(await b.accounts.get('x').ask('balance')).toBe(1);
      expect(await land()).toBe(false);
    },
  );

  test('costs no write where there is none, as on a new cluster', async () => {
    const { accounts, store } = await newCluster().addNode();
    await outcomes(upTo(5).map((n) => accounts.get(`${n}`).ask('balance')));
    expect(store.commits).toEqual([]);
  });

  test('does not lock an entity for good if the store refuses its fence', async () => {
    const data = memoryStore();
    const store = refusing(data, ({ entity }) => !entity?.data.includes('state'));
    const account = openAccounts({ store }).accounts.get('a');
    const watch = collect(account.watch());
    delayNextCommit(store, data);
    await outcomes([account.ask('deposit', 100)]);
    await advance(10_000);
    expect(store.save).toHaveBeenCalledTimes(2);
    expect(await account.ask('deposit', 1)).toBe(1);
    expect(watch.values.map(({ balance }) => balance)).toEqual([0, 1]);
  });

  test('keeps its entity from answering while the store has no room for the fence', async () => {
    const data = memoryStore();
    let isFull = true;
    const store = refusing(data, () => isFull, 'OVERLOADED');
    const account = openAccounts({ store }).accounts.get('a');
    const land = delayNextCommit(store, data);
    await outcomes([account.ask('deposit', 100)]);
    await advance(20_000);
    expect(store.save.mock.calls.length).toBeLessThan(30);
    expect(await outcomes([account.ask('balance')])).toEqual(['OVERLOADED']);
    isFull = false;
    await advance(3000);
    expect(await land()).toBe(false);
  });
});

describe('data that the store refuses', () => {
  const hasBad = ({ entity }: EntityWrite) => entity?.data.includes('bad') === true;

  test('fails only its own call, with the cause, among those of other entities', async () => {
    const { accounts, errors } = openAccounts({ store: refusing(memoryStore(), hasBad) });
    const calls = upTo(21).map((n) => accounts.get(`${n}`).ask('note', n === 7 ? 'bad' : 'good'));
    expect(await outcomes(calls)).toEqual(upTo(21).map((n) => (n === 7 ? 'INVALID' : undefined)));
    await expect(calls[7]).rejects.toThrow('It breaks a constraint.');
    expect(errors).toEqual([]);
  });

  test('fails only its own call among those of one entity, which keep their order', async () => {
    const store = refusing(memoryStore(), hasBad);
    const account = openAccounts({ store }).accounts.get('a');
    const calls = outcomes(['1', '2', 'bad', '3'].map((text) => account.ask('note', text)));
    await advance(1000, 100);
    expect(await calls).toEqual([undefined, undefined, 'INVALID', undefined]);
    expect((await savedState(store, 'a')).log).toEqual(['1', '2', '3']);
  });

  test('fails calls and watches at once if it is what migrate gave', async () => {
    const store = refusing(memoryStore(), hasBad);
    const data = '{"format":1,"state":"old"}';
    const entity = { version: 'v', data, alarm: undefined, expiresAt: undefined };
    await store.save([{ name: 'account', id: 'a', expected: undefined, entity, records: [] }]);
    const migrate = () => ({ balance: 0, log: ['bad'] });
    const account = openAccounts({ store, migrate }).accounts.get('a');
    const watch = collect(account.watch());
    expect(await outcomes([account.ask('balance')])).toEqual(['INVALID']);
    await advance(5000);
    expect(watch).toMatchObject({ values: [], error: { code: 'INVALID' } });
    expect(store.save).toHaveBeenCalledTimes(2);
  });
});

describe('a node that is cut off', () => {
  test('from its store gives its entities up, even those that it watches', async () => {
    const { addNode } = newCluster();
    const [a, b] = [await addNode(), await addNode()];
    const watch = collect(a.accounts.get('x').watch());
    await a.accounts.get('x').ask('deposit', 1);
    a.store.isDown = true;
    const calls = outcomes(upTo(52).map(() => b.accounts.get('x').ask('deposit', 1)));
    await advance(2000, 50);
    expect(await calls).toEqual(upTo(52).map((n) => n + 2));
    expect([a.running(), b.running()]).toEqual([[], ['account/x']]);
    expect(watch.values.at(-1)?.balance).toBe(53);
  });

  test('keeps its entities if only the pruning fails', async () => {
    const { addNode } = newCluster();
    const a = await addNode();
    collect(a.accounts.get('x').watch());
    // A node compares versions once, a lease after it has joined.
    await advance(7000, 1000);
    const { loads } = a.store;
    vi.spyOn(a.store, 'prune').mockRejectedValue(new Error('It may not delete.'));
    await advance(55_000, 1000);
    expect(a.errors).toMatchObject([{ message: expect.stringContaining('It may not delete.') }]);
    expect([a.running(), a.store.loads]).toEqual([['account/x'], loads]);
  });

  test.each(['a', 'b'] as const)('knows that its watch of an entity on %s is stale', async (on) => {
    const { addNode } = newCluster();
    const nodes = { a: await addNode(), b: await addNode() };
    await nodes[on].accounts.get('x').ask('deposit', 1);
    const follower = new Follower(() => {});
    follower.subscribe(() => collect(nodes.a.accounts.get('x').watch()));
    await settle();
    expect(follower.isStale).toBe(false);
    nodes.a.network.isCut = true;
    await advance(6000);
    expect(follower.isStale).toBe(true);
    nodes.a.network.isCut = false;
    await advance(8000);
    expect(follower.isStale).toBe(false);
  });
});

describe('limits in bytes', () => {
  const MEBIBYTE = 'x'.repeat(2 ** 20);

  test('a large entity stops taking turns while its store is behind', async () => {
    const store = faultyStore();
    const account = openAccounts({ store }).accounts.get('a');
    await account.ask('note', MEBIBYTE);
    const release = store.hold();
    let turns = 0;
    const calls = upTo(30).map(() => account.ask('run', (self) => (turns++, self.deposit(1))));
    const answers = outcomes(calls);
    await settle();
    expect(turns).toBe(16);
    release();
    expect(await answers).toEqual(upTo(30).map((n) => n + 1));
  });

  test('after a batch has timed out, no later one grows that large', async () => {
    const data = memoryStore();
    let timeouts = 0;
    const save: EntityStore['save'] = (writes) =>
      new Promise((resolve) => {
        if (writes.length > 30) timeouts++;
        else setTimeout(() => resolve(data.save(writes)), 260 * writes.length);
      });
    const { accounts } = openAccounts({ store: { ...data, save }, askTimeout: 60_000 });
    const depositTwice = async (id: string) => {
      await accounts.get(id).once('first').ask('deposit', 1);
      return accounts.get(id).once('second').ask('deposit', 1);
    };
    const calls = outcomes(upTo(60).map(String).map(depositTwice));
    await advance(70_000);
    expect([await calls, timeouts]).toEqual([Array(60).fill(2), 1]);
  });

  test('a load that answers only its first keys is asked for the others', async () => {
    const data = memoryStore();
    const store: EntityStore = { ...data, load: (keys) => data.load(keys.slice(0, 2)) };
    const { accounts } = openAccounts({ store });
    const ids = upTo(7).map(String);
    expect(await outcomes(ids.map((id) => accounts.get(id).ask('whoAmI')))).toEqual(ids);
  });

  test('past maxIdleBytes the longest idle stops', async () => {
    const { accounts, running } = openAccounts({ maxIdleBytes: 2500 });
    for (const id of ['a', 'b', 'c']) await accounts.get(id).ask('note', 'x'.repeat(1000));
    await settle();
    expect(running()).toEqual(['account/b', 'account/c']);
  });

  test('at once.maxBytes a new key is refused, and a known one is answered', async () => {
    const account = openAccounts({ once: { maxBytes: 1000 } }).accounts.get('a');
    const answer = 'x'.repeat(1000);
    await account.once('first').ask('run', () => answer);
    await expect(account.once('second').ask('balance')).rejects.toThrow('once.maxBytes');
    expect(await account.once('first').ask('run', () => '')).toBe(answer);
  });
});
