import { AsyncLocalStorage } from 'node:async_hooks';
import { ActorSystem } from 'actorwire';
import { memoryStore, spawnEntities, type EntityStore } from 'actorwire/entities';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { Account, ACCOUNT } from './fixtures/account.js';
import {
  advance,
  collect,
  deferred,
  eventually,
  faultyStore,
  newSystem,
  openAccounts,
  outcomes,
  savedState,
  settle,
  upTo,
  useFakeClock,
} from './support.js';

type Hook = (self: Hooked) => boolean | void | Promise<void>;

class Hooked extends Account {
  constructor(private readonly hooks: { started?: Hook; stopping?: Hook; stopped?: Hook }) {
    super();
  }
  holdMail(until: Promise<void>) {
    this.ctx.wait(until);
  }
  protected override async started() {
    await this.hooks.started?.(this);
  }
  protected override stopping() {
    return this.hooks.stopping?.(this);
  }
  protected override async stopped() {
    await this.hooks.stopped?.(this);
  }
}

describe('starting and stopping', () => {
  test('a message that an entity sends itself during a stop for maxLive is a dead letter', async () => {
    const { accounts, deadLetters } = openAccounts({ maxLive: 1 });
    collect(accounts.get('watched').watch());
    await accounts.get('a').ask('run', (self) => {
      self.ctx.notify('run', async () => (await settle(), void self.ctx.notify('deposit', 1)));
    });
    await eventually(() => expect(deadLetters).toMatchObject([{ message: 'deposit', args: [1] }]));
  });

  test('an entity starts on its first message, stops when idle, and comes back with its state', async () => {
    useFakeClock();
    const events: string[] = [];
    const log = (hook: string) => (self: Hooked) =>
      void events.push(`${hook} ${self.whoAmI()} ${self.balance()}`);
    const factory = () => new Hooked({ started: log('started'), stopped: log('stopped') });
    const { accounts, running } = openAccounts({ factory, idleTimeout: 1000 });
    const account = accounts.get('a');
    await settle();
    expect(running()).toEqual([]);
    await account.ask('deposit', 5);
    await advance(900);
    await account.ask('read');
    await advance(900);
    expect(running()).toEqual(['account/a']);
    await advance(100);
    expect(running()).toEqual([]);
    expect(await account.ask('balance')).toBe(5);
    expect(events).toEqual(['started a 0', 'stopped a 5', 'started a 5']);
  });

  test('a watch or a running call keeps it from stopping', async () => {
    useFakeClock();
    const { accounts, running } = openAccounts({ idleTimeout: 1000 });
    const watch = collect(accounts.get('watched').watch());
    const work = deferred();
    accounts.get('busy').tell('run', () => work.promise);
    await advance(3000);
    expect(running()).toHaveLength(2);
    watch.stop();
    work.resolve();
    await advance(1000);
    expect(running()).toEqual([]);
  });

  test('past maxLive the longest idle stops', async () => {
    const { accounts, running } = openAccounts({ maxLive: 3 });
    collect(accounts.get('watched').watch());
    for (const id of ['a', 'b', 'a', 'c']) await accounts.get(id).ask('deposit', 1);
    await settle();
    expect(running()).toEqual(['account/watched', 'account/a', 'account/c']);
    expect(await outcomes(upTo(50).map((n) => accounts.get(`${n}`).ask('deposit', n)))).toEqual(
      upTo(50),
    );
    await settle();
    expect(running()).toHaveLength(3);
  });

  test('no more than maxLive entities can be watched', async () => {
    const { accounts } = openAccounts({ maxLive: 2 });
    const watches = ['a', 'b', 'a', 'c'].map((id) => collect(accounts.get(id).watch()));
    expect(watches.map(({ error }) => error)).toMatchObject([
      undefined,
      undefined,
      undefined,
      { code: 'OVERLOADED' },
    ]);
    watches[1]?.stop();
    expect(collect(accounts.get('c').watch()).error).toBeUndefined();
  });

  test('a message that comes while it stops goes to its next start, which waits for the stop', async () => {
    const stopped = deferred();
    let starts = 0;
    const factory = () =>
      new Hooked({ started: () => void starts++, stopped: () => stopped.promise });
    const { accounts, deadLetters } = openAccounts({ factory });
    const account = accounts.get('a');
    const watch = collect(account.watch());
    account.tell('run', (self) => (self.note('0'), void self.ctx.self.stop()));
    account.tell('note', '1');
    await settle();
    account.tell('note', '2');
    await settle();
    expect(starts).toBe(1);
    stopped.resolve();
    expect((await account.ask('read')).log).toEqual(['0', '1', '2']);
    expect(watch.values.map(({ log }) => log.join(''))).toEqual(['', '0', '01', '012']);
    expect(deadLetters).toEqual([]);
  });

  test('no message is lost or reordered, whatever stops and conflicts come between', async () => {
    const step = fc.tuple(
      fc.constantFrom('a', 'b', 'c'),
      fc.constantFrom('note', 'note', 'stop', 'wait', 'rival'),
    );
    await fc.assert(
      fc.asyncProperty(fc.array(step, { maxLength: 60, size: 'max' }), async (steps) => {
        const store = memoryStore();
        const [own, rival] = [
          openAccounts({ store, maxLive: 1 }),
          openAccounts({ store: { ...store } }),
        ];
        for (const [n, [id, action]] of steps.entries()) {
          const account = own.accounts.get(id);
          if (action === 'note') account.tell('note', `${n}`);
          if (action === 'stop') account.tell('run', (self) => void self.ctx.self.stop());
          if (action === 'rival') rival.accounts.get(id).tell('deposit', 1);
          if (action === 'wait') await new Promise(setImmediate);
        }
        await Promise.all([own.accounts.close(), rival.accounts.close()]);
        for (const id of ['a', 'b', 'c']) {
          const sent = (kind: string) =>
            steps.flatMap(([to, action], n) => (to === id && action === kind ? `${n}` : []));
          expect((await savedState(store, id)) ?? ACCOUNT.initial()).toEqual({
            log: sent('note'),
            balance: sent('rival').length,
          });
        }
        expect([...own.errors, ...own.deadLetters]).toEqual([]);
      }),
      { seed: 16, numRuns: 100 },
    );
  });

  test('stopping may refuse an idle stop, and what it changes is saved', async () => {
    useFakeClock();
    const store = memoryStore();
    const factory = () => new Hooked({ stopping: (self) => self.deposit(1) > 1 });
    const { accounts, running } = openAccounts({ store, factory, idleTimeout: 1000 });
    await accounts.get('a').ask('read');
    await advance(1000);
    expect(running()).toHaveLength(1);
    await advance(1000);
    expect(running()).toEqual([]);
    expect(await savedState(store, 'a')).toMatchObject({ balance: 2 });
  });

  test('an entity can delete itself', async () => {
    const store = memoryStore();
    const account = openAccounts({ store }).accounts.get('a');
    const watch = collect(account.watch());
    await outcomes([account.ask('deposit', 1), account.ask('remindAt', 9e12)]);
    await account.ask('remove');
    expect(await store.load([{ name: 'account', id: 'a' }])).toEqual([
      { entity: undefined, records: [] },
    ]);
    expect(await account.ask('deposit', 5)).toBe(5);
    expect(watch.values.map(({ balance }) => balance)).toEqual([0, 1, 0, 5]);
  });
});

describe('as an actor', () => {
  test('it is restarted by supervision, with its state and its queued mail', async () => {
    let starts = 0;
    const factory = () => new Hooked({ started: () => void starts++ });
    const account = openAccounts({ factory, supervision: 'restart' }).accounts.get('a');
    const calls = [
      account.ask('deposit', 1),
      account.ask('withdraw', 2),
      account.ask('deposit', 1),
    ];
    expect(await outcomes(calls)).toEqual([1, 'NO_FUNDS', 2]);
    expect(starts).toBe(2);
  });

  test('it starts anew after supervision has stopped it', async () => {
    const account = openAccounts({ supervision: 'stop' }).accounts.get('a');
    const calls = [
      account.ask('deposit', 1),
      account.ask('withdraw', 2),
      account.ask('deposit', 1),
    ];
    expect(await outcomes(calls)).toEqual([1, 'NO_FUNDS', 2]);
  });

  test('calls and watches fail if it cannot start', async () => {
    const error = new Error('no start');
    const { accounts, deadLetters } = openAccounts({
      factory: () => new Hooked({ started: () => Promise.reject(error) }),
    });
    const watch = collect(accounts.get('a').watch());
    accounts.get('a').tell('deposit', 1);
    await expect(accounts.get('a').ask('read')).rejects.toMatchObject({
      code: 'CLOSED',
      cause: error,
    });
    expect(watch.error).toMatchObject({ cause: error });
    expect(deadLetters).toMatchObject([{ actor: 'account/a', message: 'deposit', args: [1] }]);
  });

  test.each(['factory', 'initial'])('a call fails with what its %s throws', async (option) => {
    const error = new Error('no');
    const { accounts, running } = openAccounts({
      [option]: () => {
        throw error;
      },
    });
    await expect(accounts.get('a').ask('read')).rejects.toBe(error);
    await settle();
    expect(running()).toEqual([]);
  });

  test('an ask waits for at most askTimeout, a tell for good, and a cancelled ask is skipped', async () => {
    useFakeClock();
    const account = openAccounts({ askTimeout: 1000 }).accounts.get('a');
    const work = deferred();
    let signal: AbortSignal | undefined;
    const running = collect(account.ask('run', ({ ctx }) => ((signal = ctx.signal), work.promise)));
    account.tell('deposit', 1);
    collect(account.ask('deposit', 10)).stop();
    const late = outcomes([account.ask('deposit', 100)]);
    await advance(1000);
    running.stop();
    work.resolve();
    expect([await late, signal?.aborted, await account.ask('balance')]).toEqual([
      ['TIMEOUT'],
      true,
      1,
    ]);
  });

  test("its hooks, its alarm and its store run in no caller's context", async () => {
    const storage = new AsyncLocalStorage<string>();
    const seen = new Set<string>();
    const note = (what: string) => () => void seen.add(`${what} as ${storage.getStore()}`);
    class Alarmed extends Hooked {
      protected override alarm = note('alarm');
    }
    const inner = memoryStore();
    const store: EntityStore = {
      ...inner,
      load: (keys) => (note('load')(), inner.load(keys)),
      save: (writes) => (note('save')(), inner.save(writes)),
    };
    const factory = () => (
      note('factory')(),
      new Alarmed({ started: note('started'), stopped: note('stopped') })
    );
    await storage.run('ann', async () => {
      const { accounts } = openAccounts({ store, factory, idleTimeout: 20 });
      await accounts.get('a').ask('remindAt', Date.now());
    });
    const all = ['alarm', 'factory', 'load', 'save', 'started', 'stopped'];
    await eventually(() =>
      expect([...seen].sort()).toEqual(all.map((what) => `${what} as undefined`)),
    );
  });

  test('the error of a tell goes to errors$, once', async () => {
    const { accounts, errors } = openAccounts();
    accounts.get('a').tell('withdraw', 1);
    await settle();
    expect(errors).toMatchObject([{ code: 'FAILED', cause: { code: 'NO_FUNDS' } }]);
  });

  test.each(['setState', 'deleteState', 'alarm', 'started', 'missing'])(
    '%s is no message',
    async (name) => {
      const call = openAccounts()
        .accounts.get('a')
        .ask(name as 'read');
      await expect(call).rejects.toThrow(`has no message "${name}"`);
    },
  );

  test('one that is spawned as a plain actor says what to do', async () => {
    const addr = newSystem().system.spawn(() => new Account());
    await expect(addr.ask('read')).rejects.toThrow('Start entities with spawnEntities');
  });
});

describe('closing', () => {
  test.each(['the entities', 'the system'])(
    '%s saves what is queued, and leaves no timer',
    async (what) => {
      useFakeClock();
      const store = memoryStore();
      const { accounts, system, deadLetters } = openAccounts({ store });
      const watch = collect(accounts.get('a').watch());
      await accounts.get('idle').ask('remindAt', Date.now() + 500);
      for (const n of upTo(2000)) accounts.get(n % 2 ? 'a' : 'b').tell('deposit', 1);
      await (what === 'the system' ? system.shutdown() : accounts.close());
      expect([await savedState(store, 'a'), await savedState(store, 'b')]).toMatchObject([
        { balance: 1000 },
        { balance: 1000 },
      ]);
      expect(watch.error).toMatchObject({ code: 'CLOSED' });
      accounts.get('a').tell('deposit', 1);
      expect(await outcomes([accounts.get('a').ask('read')])).toEqual(['CLOSED']);
      expect(deadLetters).toMatchObject([{ error: { code: 'CLOSED' } }]);
      await settle();
      expect(vi.getTimerCount()).toBe(0);
    },
  );

  test('a shutdown lets queued mail reach other entities', async () => {
    const store = memoryStore();
    const { accounts, system } = openAccounts({ store });
    accounts.get('a').tell('run', async () => void (await accounts.get('b').ask('deposit', 1)));
    await system.shutdown();
    expect(await savedState(store, 'b')).toMatchObject({ balance: 1 });
  });

  test('a shutdown ends the pruning, and waits for it', async () => {
    const events: string[] = [];
    const store: EntityStore = {
      ...memoryStore(),
      async prune(_now, signal) {
        await new Promise((resolve) => signal?.addEventListener('abort', resolve));
        await settle();
        events.push('pruned');
      },
      close: async () => void events.push('close'),
    };
    const { system } = openAccounts({ store });
    await settle();
    await system.shutdown();
    expect(events).toEqual(['pruned', 'close']);
  });

  test('a handler that a shutdown cuts short fails with CLOSED, and its changes are undone', async () => {
    const store = memoryStore();
    const { accounts, system } = openAccounts({ store });
    const call = outcomes([
      accounts.get('a').ask('run', (self) => (self.deposit(1), new Promise(() => {}))),
    ]);
    await settle();
    await system.shutdown({ timeout: 10 });
    expect(await call).toEqual(['CLOSED']);
    expect(await savedState(store, 'a')).toBeUndefined();
  });

  test('a load that is still queued does not open the store again after its close', async () => {
    const inner = memoryStore();
    const firstLoad = deferred();
    const events: string[] = [];
    const store: EntityStore = {
      ...inner,
      load: (keys) => (events.push('load'), firstLoad.promise.then(() => inner.load(keys))),
      close: async () => void events.push('close'),
    };
    const { accounts, system } = openAccounts({ store });
    accounts.get('a').tell('read');
    await settle();
    accounts.get('b').tell('read');
    await system.shutdown({ timeout: 10 });
    await settle();
    firstLoad.resolve();
    await settle();
    expect(events).toEqual(['load', 'close']);
  });

  test('a shutdown that runs out of time settles every call', async () => {
    const store = faultyStore();
    const { accounts, system, errors } = openAccounts({ store });
    const calls = outcomes([
      accounts.get('a').ask('run', () => new Promise(() => {})),
      accounts.get('a').ask('read'),
    ]);
    await system.shutdown({ timeout: 50 });
    expect(await calls).toEqual(['CLOSED', 'CLOSED']);
    expect(errors).toMatchObject([{ code: 'TIMEOUT' }]);
  });
});

describe('while saves fail, an entity whose start changes its state', () => {
  function openFull(started: Hook) {
    useFakeClock();
    const store = { ...memoryStore(), save: () => Promise.reject(new Error('The disk is full.')) };
    return openAccounts({ store, factory: () => new Hooked({ started }) }).accounts.get('a');
  }

  test('is started again with backoff for its watcher', async () => {
    const started = vi.fn((self: Hooked) => void self.deposit(1));
    const watch = collect(openFull(started).watch());
    await advance(5000);
    watch.stop();
    await advance(1000);
    expect(started.mock.calls.length).toBeGreaterThan(2);
    expect(started.mock.calls.length).toBeLessThan(20);
  });

  test('fails a call that never gets its turn', async () => {
    const account = openFull((self) => {
      self.deposit(1);
      self.holdMail(new Promise(() => {}));
    });
    const call = outcomes([account.ask('read')]);
    await advance(35_000, 2500);
    expect(await call).toEqual(['UNAVAILABLE']);
  });
});

test("a store's answer that waits while the process stalls beats the deadline", async () => {
  useFakeClock();
  const store = faultyStore();
  const release = store.hold();
  const call = outcomes([openAccounts({ store }).accounts.get('a').ask('deposit', 1)]);
  await settle();
  vi.advanceTimersByTime(60_000);
  release();
  expect(await call).toEqual([1]);
});

test.each([
  [{ idleTimeout: 0 }, 'idleTimeout'],
  [{ maxLive: 0.5 }, 'maxLive'],
  [{ once: { maxAge: -1 } }, 'once.maxAge'],
  [{ once: { maxRecords: 0 } }, 'once.maxRecords'],
  [{ askTimeout: NaN }, 'askTimeout'],
  [{ supervision: 'retry' }, 'strategy'],
  [{ initial: {} }, 'initial'],
  [{ migrate: 1 }, 'migrate'],
  [{ store: 'fleet.db' }, 'store'],
  [{ state: undefined }, 'no zod 4 schema'],
])('spawnEntities refuses %j', (options, named) => {
  const spawn = () =>
    spawnEntities(new ActorSystem(), 'a', () => new Account(), {
      ...ACCOUNT,
      ...(options as object),
    });
  expect(spawn).toThrow(named);
});

test('an id and a key must be text', () => {
  const { accounts } = openAccounts();
  expect(() => accounts.get(42 as never)).toThrow('id must be a string');
  expect(() => accounts.get('a').once(undefined as never)).toThrow('key must be a string');
});
