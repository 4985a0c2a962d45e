import { Entity, memoryStore, spawnEntities } from 'actorwire/entities';
import { beforeEach, expect, test, vi } from 'vitest';
import { Account, ACCOUNT, type AccountState } from './fixtures/account.js';
import {
  advance,
  eventually,
  faultyStore,
  newCluster,
  newSystem,
  openAccounts,
  outcomes,
  savedState,
  settle,
  upTo,
  useFakeClock,
} from './support.js';

beforeEach(useFakeClock);

test.each([30, 1500, 90_000])(
  'an alarm in %i ms fires on time and once, running or not',
  async (delay) => {
    const store = memoryStore();
    const { accounts } = openAccounts({ store, idleTimeout: 10 });
    await accounts.get('a').ask('remindAt', new Date(Date.now() + delay));
    await advance(delay - 1);
    expect((await savedState(store, 'a')).log).toEqual([]);
    await advance(1);
    expect((await savedState(store, 'a')).log).toEqual(['alarm']);
    await advance(5000);
    expect((await savedState(store, 'a')).log).toEqual(['alarm']);
  },
);

test('alarms that came due while no process ran fire at the next start', async () => {
  vi.setSystemTime(Date.now() - 5000);
  const store = memoryStore();
  const before = openAccounts({ store }).accounts;
  await outcomes(upTo(1200).map((n) => before.get(`${n}`).ask('remindAt', Date.now() + 1000)));
  await before.close();
  vi.useRealTimers();
  openAccounts({ store });
  await eventually(async () => expect(await store.alarms('account', Infinity, 1)).toEqual([]));
  expect((await savedState(store, '1199')).log).toEqual(['alarm']);
});

test('setting the alarm again moves it, and clearing or deleting cancels it', async () => {
  const { accounts } = openAccounts();
  const refs = ['moved', 'cleared', 'deleted'].map((id) => accounts.get(id));
  const logs = async () =>
    (await Promise.all(refs.map((ref) => ref.ask('read')))).map((s) => s.log);
  await outcomes(refs.map((ref) => ref.ask('remindAt', Date.now() + 100)));
  refs[0]?.tell('remindAt', Date.now() + 5000);
  refs[1]?.tell('run', (self) => self.clearAlarm());
  refs[2]?.tell('remove');
  await advance(4000);
  expect(await logs()).toEqual([[], [], []]);
  await advance(1000);
  expect(await logs()).toEqual([['alarm'], [], []]);
});

test('an alarm can set the next one', async () => {
  class Ticking extends Account {
    protected override alarm() {
      if (this.deposit(1) < 3) this.setAlarm(Date.now() + 100);
    }
  }
  const account = openAccounts({ factory: () => new Ticking() }).accounts.get('a');
  await account.ask('remindAt', Date.now() + 100);
  await advance(300, 100);
  expect(await account.ask('balance')).toBe(3);
});

test('an alarm that is set to the time that has just rung rings at once', async () => {
  const due = Date.now() + 100;
  class Working extends Account {
    protected override alarm() {
      if (this.deposit(1) < 3) this.setAlarm(due);
    }
  }
  const account = openAccounts({ factory: () => new Working() }).accounts.get('a');
  await account.ask('remindAt', due);
  await advance(100);
  await advance(10, 1);
  expect(await account.ask('balance')).toBe(3);
});

test('an alarm that wakes its entity runs, though started sets the next', async () => {
  class Periodic extends Account {
    protected override started() {
      this.setAlarm(Date.now() + 5000);
    }
  }
  const store = memoryStore();
  const { accounts } = openAccounts({ store, factory: () => new Periodic(), idleTimeout: 100 });
  await accounts.get('a').ask('read');
  await advance(11_000);
  expect((await savedState(store, 'a')).log).toEqual(['alarm', 'alarm']);
});

test('an alarm costs one write, however many nodes ring it', async () => {
  const { addNode } = newCluster();
  const nodes = await Promise.all(upTo(4).map(() => addNode()));
  const writes = () => nodes.flatMap(({ store }) => store.commits.flat()).length;
  const due = Date.now() + 3000;
  await outcomes(upTo(50).map((n) => nodes[n % 4]!.accounts.get(`${n}`).ask('remindAt', due)));
  expect(writes()).toBe(50);
  await advance(6000);
  expect(writes()).toBe(100);
});

test('an alarm of a class with no alarm() is reported, and stays', async () => {
  class Deaf extends Entity<Deaf, AccountState> {
    remind() {
      this.setAlarm(Date.now());
    }
  }
  const store = memoryStore();
  const { system, errors } = newSystem();
  await spawnEntities(system, 'deaf', () => new Deaf(), { ...ACCOUNT, store })
    .get('a')
    .ask('remind');
  await advance(500);
  expect(errors).toMatchObject([{ message: expect.stringContaining('Deaf has no alarm()') }]);
  expect(await store.alarms('deaf', Infinity, 9)).toHaveLength(1);
});

test('an alarm that throws is rolled back, reported and tried again, ever more slowly', async () => {
  const times: number[] = [];
  class Flaky extends Account {
    protected override async alarm() {
      this.deposit(1);
      if (times.push(Date.now()) < 4) throw new Error('Not yet.');
    }
  }
  const { accounts, errors } = openAccounts({ factory: () => new Flaky() });
  const due = Date.now() + 500;
  await accounts.get('a').ask('remindAt', due);
  await advance(20_000);
  expect(times.map((time) => time - due)).toEqual([0, 1000, 3000, 7000]);
  expect(errors).toMatchObject(Array(3).fill({ cause: { message: 'Not yet.' } }));
  expect(await accounts.get('a').ask('balance')).toBe(1);
});

test('an alarm outlasts an outage of the store', async () => {
  const store = faultyStore();
  const account = openAccounts({ store }).accounts.get('a');
  await account.ask('remindAt', Date.now() + 500);
  store.isDown = true;
  await advance(2000);
  store.isDown = false;
  await advance(2000);
  expect((await savedState(store, 'a')).log).toEqual(['alarm']);
});

test('a stale entity fires the alarm that another process has set', async () => {
  const store = memoryStore();
  await openAccounts({ store }).accounts.get('a').ask('read');
  const other = openAccounts({ store }).accounts;
  await other.get('a').ask('remindAt', Date.now() + 500);
  await other.close();
  await advance(2000);
  await settle();
  expect((await savedState(store, 'a')).log).toEqual(['alarm']);
});

test.each([NaN, Infinity, new Date(NaN), '12:00'])('%s is no time for an alarm', async (time) => {
  const call = openAccounts()
    .accounts.get('a')
    .ask('remindAt', time as number);
  await expect(call).rejects.toThrow('time must be a date or milliseconds');
});

test('alarms and idle stops go on after the clock that they began on is removed', async () => {
  const store = memoryStore();
  const { accounts, running } = openAccounts({ store, idleTimeout: 1000 });
  await accounts.get('a').ask('read');
  await settle();
  vi.useRealTimers();
  vi.useFakeTimers();
  await accounts.get('a').ask('remindAt', Date.now() + 5000);
  await advance(2000);
  expect(running()).toEqual([]);
  await advance(3000);
  expect((await savedState(store, 'a')).log).toEqual(['alarm']);
});
