import { memoryStore } from 'actorwire/entities';
import { beforeEach, expect, test } from 'vitest';
import { Account } from './fixtures/account.js';
import { advance, deferred, openAccounts, outcomes, useFakeClock } from './support.js';

beforeEach(useFakeClock);

test('two stopped hooks that ask each other time out', async () => {
  const asked: unknown[] = [];
  class Polite extends Account {
    protected override async stopped() {
      if (asked.length > 0) return;
      asked.push(...(await outcomes([accounts.get(this.id === 'a' ? 'b' : 'a').ask('balance')])));
    }
  }
  const options = { factory: () => new Polite(), idleTimeout: 100, askTimeout: 500 };
  const accounts: ReturnType<typeof openAccounts>['accounts'] = openAccounts(options).accounts;
  await outcomes(['a', 'b'].map((id) => accounts.get(id).ask('deposit', 1)));
  await advance(1000, 100);
  expect(asked).toContain('TIMEOUT');
  expect(await accounts.get('a').ask('balance')).toBe(1);
});

test('a started hook that never ends fails what waits for it, and the next call starts anew', async () => {
  let starts = 0;
  class Stuck extends Account {
    protected override started() {
      return starts++ === 0 ? deferred().promise : undefined;
    }
  }
  const { accounts, errors, deadLetters } = openAccounts({ factory: () => new Stuck() });
  accounts.get('a').tell('deposit', 1);
  await advance(31_000, 1000);
  expect(errors).toContainEqual(expect.objectContaining({ code: 'TIMEOUT' }));
  expect(deadLetters).toMatchObject([{ message: 'deposit' }]);
  expect(await accounts.get('a').ask('deposit', 2)).toBe(2);
});

test('a close does not wait for a prune that ignores its signal', async () => {
  const { accounts } = openAccounts({
    store: { ...memoryStore(), prune: () => deferred().promise },
  });
  await advance(100);
  let isClosed = false;
  void accounts.close().then(() => (isClosed = true));
  await advance(1000);
  expect(isClosed).toBe(true);
});
