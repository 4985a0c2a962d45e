import { ActorwireError } from 'actorwire';
import { defer, Subject } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { Account, type Inside } from './fixtures/account.js';
import {
  advance,
  collect,
  deferred,
  faultyStore,
  openAccounts,
  outcomes,
  savedState,
  settle,
  upTo,
  useFakeClock,
} from './support.js';

function open(options: Parameters<typeof openAccounts>[0] = {}) {
  const store = faultyStore();
  const node = openAccounts({ store, ...options });
  return { ...node, store, account: node.accounts.get('a') };
}

describe('a message takes effect whole or not at all', () => {
  test.each(['throws', 'rejects'])('when its handler %s', async (how) => {
    const { account, store } = open();
    await account.ask('deposit', 1);
    const error = new Error('no');
    const call = account.ask('run', (self) => {
      self.deposit(10);
      self.remindAt(1);
      if (how === 'throws') throw error;
      return settle().then(() => Promise.reject(error));
    });
    await expect(call).rejects.toBe(error);
    expect(await account.ask('deposit', 100)).toBe(101);
    expect(await store.alarms('account', Infinity, 1)).toEqual([]);
    expect(await savedState(store, 'a')).toEqual({ balance: 101, log: [] });
  });

  test('when the state fails its schema, and the messages around it are kept', async () => {
    const { account } = open();
    const calls = [1, 0.5, 2].map((amount) => account.ask('deposit', amount));
    expect(await outcomes(calls)).toEqual([1, 'INVALID', 3]);
    await expect(calls[1]).rejects.toThrow('Invalid state of "account": balance');
  });

  test('though the state may be invalid in the middle of a turn', async () => {
    const { account } = open();
    expect(await account.ask('run', (self) => (self.deposit(0.5), self.deposit(0.5)))).toBe(1);
  });

  test('when the save fails, with all that built on it', async () => {
    const { account, store, errors } = open();
    await account.ask('deposit', 1);
    const release = store.hold();
    const first = outcomes([account.ask('deposit', 10)]);
    await settle();
    const later = outcomes([account.ask('deposit', 100), account.ask('balance')]);
    account.tell('deposit', 1000);
    await settle();
    store.isDown = true;
    release();
    expect([...(await first), ...(await later)]).toEqual(Array(3).fill('UNAVAILABLE'));
    store.isDown = false;
    expect(await account.ask('balance')).toBe(1);
    expect(errors.map(({ message }) => message)).toEqual([
      'The store of "account" failed: The disk is gone.',
      expect.stringContaining('Entity "account/a" failed in "deposit"'),
    ]);
  });

  test('when a timer throws', async () => {
    const { account, errors } = open();
    await account.ask('run', (self) => void self.ctx.notify('withdraw', 5));
    expect(await account.ask('balance')).toBe(0);
    expect(errors).toMatchObject([{ cause: { code: 'NO_FUNDS' } }]);
  });

  test('when the entity is terminated in the middle of it', async () => {
    const { account } = open();
    const late = deferred();
    const call = account.ask('run', async (self) => {
      self.deposit(1);
      await self.ctx.self.terminate();
      await Promise.resolve()
        .then(() => self.deposit(1))
        .catch(late.resolve);
    });
    expect(await outcomes([call, account.ask('balance')])).toEqual(['CLOSED', 0]);
    expect(await late.promise).toMatchObject({ code: 'CLOSED' });
  });

  test('and a store that never answers leaves its outcome unknown', async () => {
    const { account, store } = open();
    await account.ask('deposit', 1);
    useFakeClock();
    store.hold();
    const call = outcomes([account.ask('deposit', 1)]);
    await advance(8000, 8000);
    expect(await call).toEqual(['OUTCOME_UNKNOWN']);
  });
});

describe('nothing shows a state that is not saved', () => {
  test('no answer, error or watch does', async () => {
    const { account, store } = open();
    const self = (await account.ask('run', ({ ctx }) => ctx.self)) as Account['ctx']['self'];
    const watch = collect(account.watch());
    const release = store.hold();
    const calls = [
      collect(account.ask('deposit', 1)),
      collect(account.ask('deposit', 2)),
      collect(account.ask('balance')),
      collect(account.ask('withdraw', 9)),
      collect(self.ask('balance')),
    ];
    await settle();
    const lateWatch = collect(account.watch());
    const balances = () => [watch, lateWatch].map(({ values }) => values.map((s) => s.balance));
    expect(calls.flatMap(({ values, error }) => error ?? values)).toEqual([]);
    expect(balances()).toEqual([[0], [0]]);
    release();
    await settle();
    expect(calls.flatMap(({ values, error }) => error ?? values)).toMatchObject([
      1,
      3,
      3,
      { code: 'NO_FUNDS' },
      3,
    ]);
    expect(balances()).toEqual([
      [0, 1, 3],
      [0, 1, 3],
    ]);
  });

  test('the state cannot be changed in place', async () => {
    const { account } = open();
    await account.ask('note', 'first');
    await expect(account.ask('run', ({ state }) => state.log.push('x'))).rejects.toThrow(TypeError);
    const state = await account.ask('read');
    expect(() => state.log.pop()).toThrow(TypeError);
  });
});

describe('writes', () => {
  /** The sizes of the commits for calls that are all made while an earlier commit is under way. */
  async function commitsFor(calls: (node: ReturnType<typeof open>) => PromiseLike<unknown>[]) {
    const node = open();
    const release = node.store.hold();
    node.account.tell('deposit', 1);
    await settle();
    const done = outcomes(calls(node));
    await settle();
    release();
    await done;
    return node.store.commits.slice(1).map((writes) => writes.length);
  }

  test('of one moment share a commit, across ids and names', async () => {
    const commits = await commitsFor(({ accounts, store }) => {
      const others = openAccounts({ store, name: 'other' }).accounts;
      return upTo(100).map((n) =>
        (n % 2 ? accounts : others).get(`id ${n % 10}`).ask('deposit', 1),
      );
    });
    expect(commits).toEqual([10]);
  });

  test('of large states are spread over several commits', async () => {
    const commits = await commitsFor(({ accounts }) =>
      upTo(6).map((n) => accounts.get(`${n}`).ask('note', 'x'.repeat(2 ** 20))),
    );
    expect(commits).toEqual([4, 2]);
  });

  test('are not made for a read, a watch or an equal state', async () => {
    const { account, accounts, store } = open();
    await account.ask('deposit', 1);
    collect(accounts.get('watched').watch());
    await outcomes([account.ask('deposit', 0), accounts.get('unknown').ask('read')]);
    await accounts.close();
    expect(store.commits).toHaveLength(1);
  });
});

describe('after a conflict', () => {
  test('the unsaved messages run again, in order and before those that wait', async () => {
    const { account, store, errors } = open();
    await account.ask('note', 'mine');
    await openAccounts({ store }).accounts.get('a').ask('note', 'theirs');
    let runs = 0;
    account.tell('note', '1');
    const slow = account.ask('run', async (self) => {
      self.note('2');
      if (runs++ === 0) await new Promise(() => {});
    });
    await outcomes([slow, account.ask('note', '3')]);
    expect((await savedState(store, 'a')).log).toEqual(['mine', 'theirs', '1', '2', '3']);
    expect(errors).toEqual([]);
  });

  test('a change that no call made is reported as lost', async () => {
    const { account, store, errors } = open();
    await account.ask('read');
    await openAccounts({ store }).accounts.get('a').ask('deposit', 1);
    await account.ask('run', (self) => void self.ctx.notify('deposit', 10));
    await settle();
    expect(errors).toMatchObject([{ message: expect.stringContaining('Another process changed') }]);
    expect(await account.ask('balance')).toBe(1);
  });

  test('a call that always loses fails in the end', async () => {
    useFakeClock();
    const { accounts } = openAccounts({ store: { ...faultyStore(), save: async () => [false] } });
    const call = outcomes([accounts.get('a').ask('deposit', 1)]);
    await advance(31_000);
    expect(await call).toEqual(['UNAVAILABLE']);
  });
});

describe('a handler that runs beside the mail', () => {
  test('has each change saved before the value that follows it', async () => {
    const { account, store } = open();
    const release = store.hold();
    const stream = collect(
      account.ask('run', async function* (self) {
        yield self.deposit(1);
        yield self.deposit(1);
        throw new ActorwireError('LATE', 'The changes stay.');
      }),
    );
    await settle();
    expect(stream.values).toEqual([]);
    release();
    await settle();
    expect(stream).toMatchObject({ values: [1, 2], error: { code: 'LATE' } });
    expect(await savedState(store, 'a')).toMatchObject({ balance: 2 });
  });

  test('hears of an invalid state from setState itself', async () => {
    const { account } = open();
    const call = account.ask('run', (self) => defer(async () => self.deposit(0.5)));
    expect(await outcomes([call, account.ask('balance')])).toEqual(['INVALID', 0]);
  });

  test('makes a transaction of a critical section', async () => {
    const { account } = open();
    const call = account.ask('run', (self) =>
      defer(async () => {
        await self.ctx.criticalSection(() => self.deposit(5));
        await self.ctx.criticalSection(() => (self.deposit(1), self.withdraw(100)));
      }),
    );
    await expect(call).rejects.toMatchObject({ code: 'NO_FUNDS' });
    expect(await account.ask('balance')).toBe(5);
  });

  test.each(['during', 'after'])(
    'never emits a change that is rolled back, %s that turn',
    async (when) => {
      const { account } = open();
      const values = new Subject<number>();
      const stream = collect(account.ask('run', () => values));
      const failure = deferred();
      let seen = 0;
      const call = outcomes([
        account.ask('run', (self) => ((seen = self.deposit(7)), failure.promise)),
      ]);
      await settle();
      if (when === 'during') values.next(seen);
      failure.reject('no');
      await call;
      values.next(seen);
      expect(stream).toMatchObject({ values: [], error: { code: 'FAILED' } });
      expect(values.observed).toBe(false);
    },
  );

  test('is not disturbed by a rollback that it cannot have seen', async () => {
    const { account } = open();
    const values = new Subject<number>();
    const stream = collect(account.ask('run', () => values));
    await outcomes([account.ask('withdraw', 1)]);
    values.next(1);
    expect(stream).toMatchObject({ values: [1], error: undefined });
  });

  test.each(['a value', 'its end'])(
    'fails if a handler gives it %s and is then rolled back',
    async (what) => {
      const { account } = open();
      const values = new Subject<number>();
      const stream = collect(account.ask('run', () => values));
      const call = account.ask('run', (self) => {
        const balance = self.deposit(7);
        if (what === 'a value') values.next(balance);
        else values.complete();
        self.withdraw(100);
      });
      expect(await outcomes([call])).toEqual(['NO_FUNDS']);
      await settle();
      expect(stream).toMatchObject({ values: [], error: { code: 'FAILED' } });
    },
  );

  test('is not run again after a failed save, since part of it may be saved', async () => {
    const { account, store } = open();
    const call = account.ask('run', async function* (self) {
      yield self.deposit(1);
      store.isDown = true;
      yield self.deposit(1);
    });
    expect(await outcomes([call])).toEqual(['OUTCOME_UNKNOWN']);
  });
});

describe('a critical section that an async handler does not await', () => {
  /** The section reads the state, and writes it back with a note once `gate` has resolved. */
  function noteLater(self: Inside, gate: Promise<void>) {
    const section = self.ctx.criticalSection(async () => {
      self.deposit(10);
      const { state } = self;
      await gate;
      self.setState({ ...state, log: ['late'] });
    });
    section.catch(() => {});
  }

  test.each([
    ['nothing', 'done', { balance: 11, log: ['late'] }],
    ['the handler', 'handler', { balance: 0, log: [] }],
    ['the section', 'section', { balance: 0, log: [] }],
  ])('is part of its turn to the end, when %s fails', async (_name, outcome, state) => {
    const { account, store } = open();
    const gate = deferred();
    const call = outcomes([
      account.ask('run', async (self) => {
        self.deposit(1);
        noteLater(self, gate.promise);
        await settle();
        if (outcome === 'handler') throw outcome;
        return 'done';
      }),
    ]);
    await settle();
    await settle();
    expect(store.commits).toEqual([]);
    if (outcome === 'section') gate.reject(outcome);
    else gate.resolve();
    expect(await call).toEqual([outcome]);
    expect(await account.ask('read')).toEqual(state);
  });

  test('may await sections of its own', async () => {
    const { account } = open();
    await account.ask('run', async (self) => {
      void self.ctx.criticalSection(async () => {
        await settle();
        await settle();
        await self.ctx.criticalSection(() => self.deposit(1));
      });
      await settle();
    });
    expect(await account.ask('balance')).toBe(1);
  });

  test('cannot fail a message that was committed before it began', async () => {
    const { account } = open();
    const call = account.ask('run', async (self) => {
      noteLater(
        self,
        settle().then(() => Promise.reject(new Error('no'))),
      );
      return self.deposit(1);
    });
    expect(await outcomes([call, account.ask('balance')])).toEqual([1, 1]);
  });
});
