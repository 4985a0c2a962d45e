/* What every store must do, alone and with entities on top. */
import type { EntityWrite, StoredEntity } from 'actorwire/entities';
import { expect, test } from 'vitest';
import { collect, eventually, openAccounts, outcomes, upTo } from '../support.js';
import type { Database } from './database.js';
import { findingSuite } from './finding.js';
import { messageSuite } from './messages.js';
import { versionSuite } from './versions.js';

const NASTY = [
  '',
  ' ',
  "'; DROP TABLE actorwire_entities; --",
  '$1 ? :id %s {slot} *',
  'a":"b',
  'a\\',
  'line\nbreak',
  'nul\0',
  'nul',
  '\ud800',
  '\ud801',
  '\ufffd',
  'é',
  'e\u0301',
  'É',
  '1',
  '1.0',
  '__proto__',
  '🚚',
  // It does not compress, so it is too long for an index of Postgres.
  upTo(3000)
    .map((n) => ((n * 2654435761) % 2 ** 32).toString(36))
    .join(''),
];

export const stored = (version: string, rest: Partial<StoredEntity> = {}): StoredEntity => ({
  version,
  data: `{"is":"${version}"}`,
  alarm: undefined,
  expiresAt: undefined,
  ...rest,
});

export const write = (
  id: string,
  expected: string | undefined,
  entity: StoredEntity | undefined,
  records: EntityWrite['records'] = [],
): EntityWrite => ({ name: 'n', id, expected, entity, records });

export function storeSuite(create: () => Database | Promise<Database>, hasOutages = true) {
  const open = async () => {
    const store = (await create()).connect();
    const load = async (id: string) => (await store.load([{ name: 'n', id }]))[0];
    return { store, load };
  };

  test('makes a write only if the version is the one that was read', async () => {
    const { store, load } = await open();
    const record = (data: string) => [{ data, expiresAt: Date.now() + 60_000 }];
    expect(await store.save([write('a', 'v0', stored('v1'))])).toEqual([false]);
    expect(await load('a')).toEqual({ entity: undefined, records: [] });

    const first = record('first');
    await store.save([write('a', undefined, stored('v1'), first)]);
    const made = await store.save([
      write('a', undefined, stored('x'), record('x')),
      write('b', undefined, stored('b1')),
      write('b', undefined, stored('b2'), record('b2')),
      write('a', 'v0', stored('y'), record('y')),
      write('a', 'v0', undefined),
      write('a', undefined, undefined),
      write('c', undefined, undefined),
    ]);
    expect(made).toEqual([false, true, false, false, false, false, true]);
    expect(await load('a')).toEqual({ entity: stored('v1'), records: first });
    expect(await load('b')).toEqual({ entity: stored('b1'), records: [] });

    expect(await store.save([write('b', 'b1', undefined), write('a', 'v1', stored('v2'))])).toEqual(
      [true, true],
    );
    const found = await store.load(['b', 'a', 'c', 'a'].map((id) => ({ name: 'n', id })));
    expect(found.map(({ entity }) => entity?.version)).toEqual([undefined, 'v2', undefined, 'v2']);
  });

  test('lists the alarms that are due, the earliest first', async () => {
    const { store, load } = await open();
    const time = 1_900_000_000_123;
    await store.save([
      ...[3, 1, 4, 2, 0].map((n) => write(`e${n}`, undefined, stored('v', { alarm: time + n }))),
      { ...write('other', undefined, stored('v', { alarm: 0 })), name: 'm' },
    ]);
    await store.save([write('e0', 'v', stored('w')), write('e1', 'v', undefined)]);
    expect(await store.alarms('n', time + 3, 10)).toEqual([
      { id: 'e2', time: time + 2 },
      { id: 'e3', time: time + 3 },
    ]);
    expect(await store.alarms('n', time + 9, 1)).toEqual([{ id: 'e2', time: time + 2 }]);
    expect(await store.alarms('m', 0, 1)).toEqual([{ id: 'other', time: 0 }]);
    expect((await load('e4'))?.entity?.alarm).toBe(time + 4);
    expect((await load('e0'))?.entity).toEqual(stored('w'));
  });

  test('drops what has expired, and nothing else', async () => {
    const { store, load } = await open();
    const soon = Date.now() + 300;
    const old = upTo(2500).map((n) => ({ data: `old ${n}`, expiresAt: Date.now() - 1 }));
    const young = { data: 'young', expiresAt: soon + 60_000 };
    await store.save([
      write('kept', undefined, stored('v'), [...old, young]),
      write('gone', undefined, stored('v', { expiresAt: soon }), [{ data: 'r', expiresAt: soon }]),
      write('back', undefined, stored('v', { expiresAt: soon + 700 })),
    ]);
    await store.save([write('back', 'v', stored('w'))]);
    await store.prune(Date.now());
    expect(await load('kept')).toEqual({ entity: stored('v'), records: [young] });
    await eventually(() => expect(Date.now()).toBeGreaterThan(soon + 800));
    await store.prune(Date.now());
    expect(await load('gone')).toEqual({ entity: undefined, records: [] });
    expect((await load('back'))?.entity).toEqual(stored('w'));
  });

  test('keeps any text apart as an id, a name, a key or a state', async () => {
    const database = await create();
    const store = database.connect();
    const before = openAccounts({ store });
    const names = NASTY.map((name) => openAccounts({ store, name }));
    await Promise.all([
      ...NASTY.map((id) => before.accounts.get(id).once(`${id}!`).ask('note', id)),
      ...names.map(({ accounts }, n) => accounts.get('b').ask('deposit', n + 1)),
    ]);
    await Promise.all(NASTY.map((id) => before.accounts.get(id).ask('remindAt', Date.now() + 200)));
    await Promise.all([before, ...names].map(({ system }) => system.shutdown()));

    const again = database.connect();
    const { accounts, errors } = openAccounts({ store: again });
    await eventually(async () => expect(await again.alarms('account', 9e12, 1)).toEqual([]));
    for (const [n, text] of NASTY.entries()) {
      await accounts.get(text).once(`${text}!`).ask('note', 'a repeat');
      expect(await accounts.get(text).ask('read')).toEqual({ balance: 0, log: [text, 'alarm'] });
      const named = openAccounts({ store: again, name: text });
      expect(await named.accounts.get('b').ask('balance')).toBe(n + 1);
    }
    expect(errors).toEqual([]);
  });

  test('lets two processes write the same entities without losing a change', async () => {
    const database = await create();
    const nodes = upTo(2).map(() => openAccounts({ store: database.connect() }));
    const ids = ['a', 'b', 'c'];
    const deposits = nodes.flatMap(({ accounts }) =>
      ids.map(async (id) => {
        const balances = [];
        for (let n = 0; n < 20; n++) balances.push(await accounts.get(id).ask('deposit', 1));
        return balances.map((balance) => `${id} ${balance}`);
      }),
    );
    expect(new Set((await Promise.all(deposits)).flat()).size).toBe(120);
    const { accounts } = openAccounts({ store: database.connect() });
    expect(await outcomes(ids.map((id) => accounts.get(id).ask('balance')))).toEqual([40, 40, 40]);
  });

  test('runs a key once when two processes get it at the same moment', async () => {
    const database = await create();
    const nodes = upTo(2).map(() => openAccounts({ store: database.connect() }));
    const [first, second] = await Promise.all(
      nodes.map(({ accounts }) =>
        Promise.all(upTo(50).map((n) => accounts.get('a').once(`key ${n}`).ask('deposit', 1))),
      ),
    );
    expect(first).toEqual(upTo(50).map((n) => n + 1));
    expect(second).toEqual(first);
  });

  test('does not let a stale process overwrite an entity that was deleted and made anew', async () => {
    const database = await create();
    const [stale, other] = upTo(2).map(() => openAccounts({ store: database.connect() }).accounts);
    await stale!.get('a').ask('deposit', 1);
    await other!.get('a').ask('remove');
    await other!.get('a').ask('deposit', 100);
    expect(await stale!.get('a').ask('deposit', 1)).toBe(101);
  });

  versionSuite(create);
  messageSuite(create);
  findingSuite(create, NASTY);

  if (!hasOutages) return;

  test('fails calls with UNAVAILABLE while it is down, and then recovers', async () => {
    const { connect, outage } = await create();
    const { accounts, errors } = openAccounts({ store: connect() });
    const watch = collect(accounts.get('a').watch());
    await accounts.get('a').ask('deposit', 1);
    await outage?.begin();
    await eventually(() =>
      expect(accounts.get('b').ask('deposit', 1)).rejects.toThrow('unavailable'),
    );
    const calls = ['a', 'a', 'c'].map((id) => accounts.get(id).ask('deposit', 10));
    expect(await outcomes(calls)).toEqual(['UNAVAILABLE', 'UNAVAILABLE', 'UNAVAILABLE']);
    await outage?.end();
    expect(await eventually(() => accounts.get('a').ask('deposit', 100))).toBe(101);
    expect(watch.values.map(({ balance }) => balance)).toEqual([0, 1, 101]);
    expect(errors.map(({ code }) => code)).toContain('UNAVAILABLE');
  });
}
