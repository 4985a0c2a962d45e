/* Versions and deletion, on any store. */
import { Entity, spawnEntities, type EntityOptions, type EntityStore } from 'actorwire/entities';
import { expect, test, vi } from 'vitest';
import * as z from 'zod';
import { collect, newSystem, openAccounts, outcomes } from '../support.js';
import type { Database } from './database.js';

export const Purse = z.object({ cents: z.number().default(0) });
type Purse = z.infer<typeof Purse>;

export class Wallet extends Entity<Wallet, Purse> {
  add(cents: number) {
    this.setState({ cents: this.state.cents + cents });
    return this.state.cents;
  }
}

export const WALLET = { state: Purse, initial: () => ({ cents: 0 }) };
export const toCents = (saved: unknown) => ({
  cents: (saved as { balance: number }).balance * 100,
});

function openWallets(options: Partial<EntityOptions<Purse>>) {
  return spawnEntities(newSystem().system, 'account', () => new Wallet(), {
    ...WALLET,
    ...options,
  });
}

const rowOf = async (store: EntityStore, id: string) =>
  (await store.load([{ name: 'account', id }]))[0]?.entity;

export function versionSuite(create: () => Database | Promise<Database>) {
  test('migrates each state of a lower version once, even one that fits the schema', async () => {
    const { connect } = await create();
    await openAccounts({ store: connect() }).accounts.get('a').ask('deposit', 5);
    await openAccounts({ store: connect(), version: 1 }).accounts.get('b').ask('deposit', 7);
    const migrate = vi.fn(toCents);
    for (let starts = 0; starts < 2; starts++) {
      const wallets = openWallets({ store: connect(), version: 2, migrate });
      expect(await outcomes(['a', 'b', 'c'].map((id) => wallets.get(id).ask('add', 0)))).toEqual([
        500, 700, 0,
      ]);
    }
    expect(migrate.mock.calls).toEqual([
      [{ balance: 5, log: [] }, 'a', 0],
      [{ balance: 7, log: [] }, 'b', 1],
    ]);
    expect((await rowOf(connect(), 'a'))?.data).toBe(
      '{"format":2,"version":2,"state":{"cents":500}}',
    );
  });

  test('refuses a state of a higher version, and leaves it whole', async () => {
    const { connect } = await create();
    await openWallets({ store: connect(), version: 2 }).get('a').ask('add', 5);
    const before = await rowOf(connect(), 'a');
    for (const version of [undefined, 1]) {
      const wallets = openWallets({ store: connect(), version, migrate: () => ({ cents: -1 }) });
      await expect(wallets.get('a').ask('add', 1)).rejects.toMatchObject({
        code: 'INVALID',
        message: expect.stringContaining('it has version 2'),
      });
    }
    expect(await rowOf(connect(), 'a')).toEqual(before);
  });

  test.each(['{"format":2,"version":9,"state":{}}', '{"format":7}', '{"format":1,"state":1}', '{'])(
    'deletes the unreadable state %s, in its place among the calls',
    async (data) => {
      const store = (await create()).connect();
      const entity = { version: 'v', data, alarm: 9e12, expiresAt: undefined };
      const row = { name: 'account', expected: undefined, entity, records: [] };
      await store.save(['a', 'b'].map((id) => ({ ...row, id })));
      const wallets = openWallets({ store });
      await wallets.delete('a');
      expect(await rowOf(store, 'a')).toBeUndefined();
      const errors = collect(wallets.get('b').ask('add', 1));
      const [deleted, after] = [wallets.delete('b'), wallets.get('b').ask('add', 2)];
      expect(await outcomes([deleted, after])).toEqual([undefined, 2]);
      expect(errors.error).toMatchObject({ code: 'INVALID' });
      expect(await store.alarms('account', 9e12, 10)).toEqual([]);
    },
  );
}
