/* The rows for entities in the table of test/core/async-context.test.ts. */
import { redisPlacement } from 'actorwire/redis';
import { skip, take, type Observable } from 'rxjs';
import { findRedis, startRedis } from '../support/redis.js';
import { Account } from './fixtures/account.js';
import { faultyStore, openAccounts, settle } from './support.js';

export function entityPlaces(
  who: () => unknown,
  answered: (answer: Observable<unknown>) => Promise<unknown[]>,
) {
  const change = (self: Pick<Account, 'deposit'>) => (self.deposit(1), who());

  const acrossNodes = async () => {
    const { url } = await startRedis();
    const [owner, other] = [1, 2].map(() => openAccounts({ placement: redisPlacement({ url }) }));
    await owner!.accounts.get('a').ask('read');
    const account = other!.accounts.get('a');
    const calls = [account.ask('deposit', 1), account.watch().pipe(take(1))];
    return async () => [
      ...(await Promise.all(calls.map(answered))).flatMap((seen) => seen.slice(1)),
      ...(await answered(account.ask('withdraw', 99))),
    ];
  };

  return {
    "an entity's load and its shared commit": () => {
      const { accounts } = openAccounts();
      return () => answered(accounts.get('a').ask('run', change));
    },
    "an entity's calls that run again after a conflict": async () => {
      const store = faultyStore();
      const { accounts } = openAccounts({ store });
      await accounts.get('a').ask('read');
      await openAccounts({ store }).accounts.get('a').ask('deposit', 1);
      return () => answered(accounts.get('a').ask('run', change));
    },
    "an entity's failed save": async () => {
      const store = faultyStore();
      const { accounts } = openAccounts({ store });
      await accounts.get('a').ask('read');
      store.isDown = true;
      return () => answered(accounts.get('a').ask('run', change));
    },
    "an entity's watch": () => {
      const account = openAccounts().accounts.get('a');
      void settle().then(() => account.tell('deposit', 1));
      return async () => (await answered(account.watch().pipe(skip(1), take(1)))).slice(1);
    },
    ...(findRedis('The context of calls to another node') && {
      'a call to another node': acrossNodes,
    }),
  };
}
