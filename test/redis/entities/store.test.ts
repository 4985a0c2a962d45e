import { redisStore } from 'actorwire/redis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { storeSuite } from '../../entities/stores/suite.js';
import { eventually, openAccounts, outcomes, savedState } from '../../entities/support.js';
import { findRedis, startRedis } from '../../support/redis.js';
import { startProxy } from '../../support/tcp-proxy.js';

function connect(url: string, prefix?: string) {
  const store = redisStore({ url, prefix });
  onTestFinished(() => store.close?.());
  return store;
}

const writes = [undefined, 1].map((alarm, index) => ({
  name: 'n',
  id: `${index}`,
  expected: undefined,
  entity: { version: 'v', data: '{}', alarm, expiresAt: undefined },
  records: [],
}));

describe.skipIf(!findRedis('The Redis store'))('redisStore', () => {
  storeSuite(async () => {
    const redis = await startRedis('--appendonly', 'yes', '--appendfsync', 'no');
    return { connect: () => connect(redis.url), outage: { begin: redis.kill, end: redis.start } };
  });

  test('finds out whether a once call was saved when the answer of Redis is lost', async () => {
    const redis = await startRedis();
    const proxy = await startProxy(redis.url);
    onTestFinished(() => proxy.close());
    const { accounts } = openAccounts({ store: connect(proxy.url.replace('ws:', 'redis:')) });
    await outcomes(['a', 'b'].map((id) => accounts.get(id).ask('deposit', 1)));
    proxy.swallow('down');
    const calls = outcomes([
      accounts.get('a').ask('deposit', 1),
      accounts.get('b').once('k').ask('deposit', 1),
    ]);
    const direct = connect(redis.url);
    await eventually(async () =>
      expect(await savedState(direct, 'b')).toMatchObject({ balance: 2 }),
    );
    proxy.cut();
    expect(await calls).toEqual(['OUTCOME_UNKNOWN', 2]);
    expect(await accounts.get('b').ask('balance')).toBe(2);
  });

  test('takes a refused write for one that was not made', async () => {
    const redis = await startRedis();
    const { accounts } = openAccounts({ store: connect(redis.url) });
    await accounts.get('a').ask('deposit', 1);
    await redis.command('CONFIG', 'SET', 'maxmemory', 1);
    expect(await outcomes([accounts.get('a').ask('deposit', 10)])).toEqual(['UNAVAILABLE']);
    await redis.command('CONFIG', 'SET', 'maxmemory', 0);
    expect(await accounts.get('a').ask('deposit', 100)).toBe(101);
  });

  test('does not take the refusal of a read for that of a save that was sent with it', async () => {
    const redis = await startRedis();
    const store = connect(redis.url);
    await store.save([]);
    await redis.command('SET', '{actorwire}:alarms:"bad"', 'text');
    // Redis holds the save back, so the refusal is sure to arrive before its answer.
    await redis.command('CLIENT', 'PAUSE', 20_000, 'WRITE');
    const calls = [store.alarms('bad', 1, 1), store.save(writes)];
    expect(await outcomes(calls)).toEqual(['UNAVAILABLE', 'OUTCOME_UNKNOWN']);
  });

  test.each([
    ['a key of another type', ['SET', '{actorwire}:alarms:"n"', 'text']],
    ['a command that is denied', ['ACL', 'SETUSER', 'default', '-zadd']],
  ])('writes nothing of a save that meets %s', async (_name, command) => {
    const redis = await startRedis();
    const store = connect(redis.url);
    await redis.command(...command);
    await expect(store.save(writes)).rejects.not.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    expect(await store.load(writes)).toEqual(writes.map(() => ({ records: [] })));
  });

  test('does not take a save that broke off for one that was not made', async () => {
    const store = connect((await startRedis()).url);
    const broken = writes.map((write) => ({ ...write, records: [{ data: '', expiresAt: NaN }] }));
    await expect(store.save(broken)).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  });

  test('keeps prefixes apart', async () => {
    const { url } = await startRedis();
    await openAccounts({ store: connect(url, 'one') })
      .accounts.get('a')
      .ask('deposit', 1);
    expect(await savedState(connect(url, 'one'), 'a')).toMatchObject({ balance: 1 });
    expect(await savedState(connect(url, 'two'), 'a')).toBeUndefined();
  });

  test('keeps its connection until the last entities that use it have closed', async () => {
    const redis = await startRedis();
    const store = redisStore({ url: redis.url });
    const [first, second] = ['one', 'two'].map((name) => openAccounts({ store, name }).accounts);
    const others = async () =>
      (await redis.command('CLIENT', 'LIST')).trim().split('\n').length - 1;
    await first!.get('a').ask('deposit', 1);
    await first!.close();
    expect(await others()).toBe(1);
    await second!.close();
    await eventually(async () => expect(await others()).toBe(0));
  });

  test('names a wrong password without showing it', async () => {
    const redis = await startRedis('--requirepass', 'right');
    const { accounts, errors } = openAccounts({
      store: connect(redis.url.replace('//', '//:secret@')),
    });
    expect(await outcomes([accounts.get('a').ask('read')])).toEqual(['UNAVAILABLE']);
    expect(errors[0]?.message).toContain('denied access');
    expect(errors[0]?.message).not.toContain('secret');
  });
});
