/* `list` and `count`, on any store. */
import { expect, test, vi } from 'vitest';
import { hundredfold, type AccountState } from '../fixtures/account.js';
import { eventually, openAccounts, outcomes, upTo } from '../support.js';
import type { Database } from './database.js';

export const indexes = {
  balance: ({ balance }: AccountState) => balance,
  isOdd: ({ balance }: AccountState) => balance % 2 === 1,
  note: ({ log }: AccountState) => log.at(-1),
};

export const idsOf = async (listing: Promise<{ id: string }[]>) =>
  (await listing).map(({ id }) => id);
const numbered = (n: number) => `a${String(n).padStart(4, '0')}`;

export function findingSuite(create: () => Database | Promise<Database>, texts: readonly string[]) {
  test.each([{}, { indexes }])(
    'lists and counts what is saved, by id and in pages',
    async (options) => {
      const { connect } = await create();
      const writer = openAccounts({ store: connect(), ...options }).accounts;
      const { accounts, running } = openAccounts({ store: connect(), ...options });
      expect([await accounts.list(), await accounts.count()]).toEqual([[], 0]);
      await Promise.all([
        ...['d', '', 'b', 'a', 'C', 'gone'].map((id) => writer.get(id).once('k').ask('deposit', 1)),
        writer.get('read').ask('balance'),
        openAccounts({ store: connect(), name: 'other', ...options })
          .accounts.get('x')
          .ask('note', ''),
      ]);
      await writer.delete('gone');
      expect(await idsOf(accounts.list())).toEqual(['', 'C', 'a', 'b', 'd']);
      expect(await idsOf(accounts.list({ after: '', limit: 2 }))).toEqual(['C', 'a']);
      expect(await accounts.list({ after: 'c' })).toEqual([
        { id: 'd', state: { balance: 1, log: [] } },
      ]);
      expect([await accounts.count(), running()]).toEqual([5, []]);
    },
  );

  test('keeps its indexes in step with each commit of another process', async () => {
    const { connect } = await create();
    const [writer, reader] = upTo(2).map(
      () => openAccounts({ store: connect(), indexes }).accounts,
    );
    const found = async (where: Record<string, string | number | boolean>) => {
      const ids = await idsOf(reader!.list({ where }));
      expect(await reader!.count({ where })).toBe(ids.length);
      return ids;
    };
    expect(await found({ isOdd: true })).toEqual([]);
    await Promise.all(['a', 'b', 'c', 'd'].map((id, n) => writer!.get(id).ask('deposit', n + 1)));
    expect([await found({ isOdd: true }), await found({ balance: 2 })]).toEqual([
      ['a', 'c'],
      ['b'],
    ]);
    expect([await found({ balance: '2' }), await found({ isOdd: 'true' })]).toEqual([[], []]);

    await writer!.get('b').ask('deposit', 1);
    await writer!.get('b').ask('note', 'late');
    await outcomes([writer!.get('d').ask('withdraw', 5)]);
    expect([await found({ balance: 3 }), await found({ balance: 2 })]).toEqual([['b', 'c'], []]);
    expect(await found({ isOdd: true, note: 'late' })).toEqual(['b']);
    expect(await idsOf(reader!.list({ where: { isOdd: true }, after: 'a', limit: 1 }))).toEqual([
      'b',
    ]);

    await writer!.delete('a');
    await writer!.get('c').once('k').ask('remove');
    expect([await found({ isOdd: true }), await found({ balance: 0 })]).toEqual([['b'], []]);
  });

  test('covers what was saved before a new index, and migrates without saving', async () => {
    const { connect } = await create();
    const before = openAccounts({ store: connect() }).accounts;
    await Promise.all(upTo(2100).map((n) => before.get(numbered(n)).ask('deposit', (n % 3) + 1)));
    await before.close();
    const migrate = hundredfold;
    const [first, second] = [{ indexes }, { indexes, version: 1, migrate }].map(
      (options) => openAccounts({ store: connect(), ...options }).accounts,
    );
    expect(await second!.count({ where: { balance: 100 } })).toBe(700);
    expect(await second!.list({ where: { balance: 300 } })).toEqual(
      upTo(700).map((n) => ({ id: numbered(3 * n + 2), state: { balance: 300, log: [] } })),
    );
    expect(await first!.count({ where: { balance: 1 } })).toBe(700);
    await second!.get(numbered(0)).ask('deposit', 1);
    expect(await first!.count({ where: { balance: 1 } })).toBe(699);

    const balance = vi.fn(indexes.balance);
    const again = openAccounts({ store: connect(), version: 1, migrate, indexes: { balance } });
    expect(await again.accounts.count({ where: { balance: 100 } })).toBe(699);
    expect(balance).not.toHaveBeenCalled();
  });

  test('becomes right again after writes of a process that lacks the index', async () => {
    const { connect } = await create();
    const { accounts } = openAccounts({ store: connect(), indexes });
    await Promise.all(
      ['changed', 'deleted', 'kept'].map((id) => accounts.get(id).ask('deposit', 1)),
    );
    expect(await accounts.count({ where: { isOdd: true } })).toBe(3);
    const other = openAccounts({ store: connect() }).accounts;
    await Promise.all([
      other.get('changed').ask('deposit', 1),
      other.delete('deleted'),
      other.get('new').ask('deposit', 1),
    ]);
    expect(await idsOf(accounts.list({ where: { isOdd: true } }))).not.toContain('changed');
    await eventually(async () => {
      expect(await idsOf(accounts.list({ where: { isOdd: true } }))).toEqual(['kept', 'new']);
      expect(await accounts.count({ where: { isOdd: true } })).toBe(2);
    });
  });

  test('leaves out and reports a state that it cannot read, until it can', async () => {
    const { connect } = await create();
    await openAccounts({ store: connect() }).accounts.get('bad').ask('deposit', 1);
    const options = { indexes, version: 1, migrate: () => JSON.parse('{') };
    const { accounts, errors } = openAccounts({ store: connect(), ...options });
    await accounts.get('good').ask('deposit', 1);
    expect(await idsOf(accounts.list({ limit: 1 }))).toEqual(['good']);
    expect(errors.map(({ message }) => message)).toEqual([
      expect.stringContaining('"account/bad"'),
    ]);
    const mended = openAccounts({ store: connect(), ...options, migrate: undefined }).accounts;
    expect(await mended.count({ where: { balance: 1 } })).toBe(2);
  });

  test('finds any text as an id, a name, an index or a value', async () => {
    const store = (await create()).connect();
    const [name, index] = ['*[a]\\?"', texts.join('')];
    const before = openAccounts({ store, name }).accounts;
    await Promise.all(texts.map((text) => before.get(text).ask('note', text)));
    const long = texts.at(-1)!;
    await Promise.all(['a', 'b'].map((end) => before.get(long + end).ask('deposit', 0)));
    const both = { [index]: indexes.note, balance: indexes.balance };
    const { accounts } = openAccounts({ store, name, indexes: both });
    for (const text of texts)
      expect(await idsOf(accounts.list({ where: { [index]: text } }))).toEqual([text]);
    for (const where of [undefined, { balance: 0 }]) {
      const ids: string[] = [];
      for (
        let page;
        (page = await idsOf(accounts.list({ where, after: ids.at(-1), limit: 1 }))).length;
      )
        ids.push(...page);
      expect(ids.sort()).toEqual([...texts, `${long}a`, `${long}b`].sort());
    }
  });

  test('reads large states a few at a time', async () => {
    const store = (await create()).connect();
    const { accounts } = openAccounts({ store, indexes: { balance: indexes.balance } });
    const ids = upTo(6).map(numbered);
    await Promise.all(ids.map((id) => accounts.get(id).ask('note', 'x'.repeat(2 ** 20))));
    const find = vi.spyOn(store.finder!, 'find');
    for (const where of [undefined, { balance: 0 }])
      expect(await idsOf(accounts.list({ where }))).toEqual(ids);
    expect(find.mock.settledResults.map(({ value }) => value.length)).toEqual([4, 2, 0, 4, 2, 0]);
  });
}
