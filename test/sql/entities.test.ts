/* The manual's live query over entities. */
import { describe, expect, test } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import { postgresStore, sqliteStore, type EntityStore } from 'actorwire/entities';
import { AccountState } from '../entities/fixtures/account.js';
import { openAccounts } from '../entities/support.js';
import { join, serve, until, watchLive } from '../support/channel.js';
import { findPostgres } from '../support/postgres.js';
import { usePostgres } from './postgres-support.js';
import { useSqlite } from './sqlite-support.js';
import type { TestDatabase } from './suite.js';

const Row = z.object({ id: z.string(), state: AccountState });
const bank = defineChannel({
  streams: { accounts: defineStream({ params: z.boolean(), list: Row, key: (row) => row.id }) },
  requests: { deposit: { input: z.tuple([z.string(), z.int()]), output: z.int() } },
});

async function followAccounts(
  database: Pick<TestDatabase, 'changes'>,
  own: EntityStore,
  other: EntityStore,
) {
  const indexes = { isInDebt: ({ balance }: AccountState) => balance < 0 };
  const { accounts, running } = openAccounts({ store: own, indexes });
  const elsewhere = openAccounts({ store: other, indexes }).accounts;
  const changes = database.changes({ actorwire_entities: { scope: 'name' } });
  await accounts.count();
  await changes.install();
  const { server, errors } = await serve(bank, {
    streams: {
      accounts: {
        query: (isInDebt) => accounts.list({ where: { isInDebt }, limit: 100 }),
        on: () => [changes.of('actorwire_entities', 'account')],
      },
    },
    requests: { deposit: ([id, amount]) => accounts.get(id).ask('deposit', amount) },
  });
  const { client } = await join(server.url, bank);
  const { values } = await watchLive(client.stream('accounts', true));
  const shown = () => values.at(-1)?.map(({ id, state }) => `${id} ${state.balance}`);

  await client.request('deposit', ['b', -5]);
  expect(shown()).toEqual(['b -5']);
  await elsewhere.get('a').ask('deposit', -1);
  await until(() => shown()?.length === 2);
  await client.request('deposit', ['b', 5]);
  expect(shown()).toEqual(['a -1']);
  await elsewhere.delete('a');
  await until(() => shown()?.length === 0);
  expect([running(), errors]).toEqual([['account/b'], []]);
}

const NAME = 'a list of entities follows their commits, on any node';

describe('on SQLite', () => {
  const open = useSqlite('libsql');
  test(NAME, async () => {
    const database = await open();
    await followAccounts(database, sqliteStore(database.own), sqliteStore(database.other));
  });
});

const programs = findPostgres('A live query over entities');

describe.skipIf(!programs)('on Postgres', () => {
  const { open } = usePostgres(programs);
  test(NAME, async () => {
    const database = await open();
    await followAccounts(database, postgresStore(database.pool), postgresStore(database.other));
  });
});
