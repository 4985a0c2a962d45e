import { createServer, type Socket } from 'node:net';
import { redisStore } from 'actorwire/redis';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { loadLimitSuite } from '../../entities/stores/limits.js';
import { storeSuite } from '../../entities/stores/suite.js';
import { eventually, openAccounts, outcomes, savedState } from '../../entities/support.js';
import { listen } from '../../support/listen.js';
import { findRedis, startRedis } from '../../support/redis.js';
import { startProxy } from '../../support/tcp-proxy.js';

function connect(url: string, prefix?: string, timeout?: number) {
  const store = redisStore({ url, prefix, timeout });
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

function write(id: string, expected: string | undefined, data: string, expiresAt?: number) {
  const entity = { version: `${expected ?? ''}v`, data, alarm: undefined, expiresAt };
  return { name: 'n', id, expected, entity, records: [] };
}

/** Stands in for Redis or a proxy. It is healthy but for the commands that contain `word`. */
async function startImpostor(word: string, misbehave: (socket: Socket) => unknown) {
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
    socket.on('data', (text) =>
      text.includes(word) ? misbehave(socket) : socket.write('+OK\r\n'),
    );
  });
  onTestFinished(() => void server.close());
  return { sockets, url: `redis://127.0.0.1:${await listen(server)}` };
}

describe.each([
  ['closes the connection', (socket: Socket) => socket.end()],
  ['resets the connection', (socket: Socket) => socket.resetAndDestroy()],
  ['speaks another protocol', (socket: Socket) => socket.write('HTTP/1.1 400 Bad Request\r\n')],
  ['gives the error of a proxy', (socket: Socket) => socket.end('-ERR upstream timed out\r\n')],
  ['never answers', () => {}],
])('redisStore, on a server that %s', (name, misbehave) => {
  test.each([
    ['PING', 'UNAVAILABLE'],
    ['EXISTS', 'UNAVAILABLE'],
    ['EVALSHA', 'OUTCOME_UNKNOWN'],
  ])('at %s, fails a save with %s and leaves no socket', async (word, code) => {
    let meet!: () => void;
    const met = new Promise<void>((resolve) => (meet = resolve));
    const { url, sockets } = await startImpostor(word, (socket) => (misbehave(socket), meet()));
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const saved = outcomes([connect(url).save(writes)]);
    await met;
    if (name === 'never answers') vi.advanceTimersByTime(5000);
    expect(await saved).toEqual([code]);
    vi.useRealTimers();
    await eventually(() => expect(sockets.size).toBe(0));
  });
});

describe.skipIf(!findRedis('The Redis store'))('redisStore', () => {
  storeSuite(async () => {
    const redis = await startRedis('--appendonly', 'yes', '--appendfsync', 'no');
    return { connect: () => connect(redis.url), outage: { begin: redis.kill, end: redis.start } };
  });

  loadLimitSuite(async () => connect((await startRedis()).url));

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
    const [code] = await outcomes([accounts.get('a').ask('deposit', 10)]);
    expect(code).toMatch(/^(OVERLOADED|UNAVAILABLE)$/);
    await redis.command('CONFIG', 'SET', 'maxmemory', 0);
    expect(await accounts.get('a').ask('deposit', 100)).toBe(101);
  });

  test('keeps a save going when a read that was sent with it is refused', async () => {
    const redis = await startRedis();
    const store = connect(redis.url);
    await store.save([]);
    await redis.command('SET', '{actorwire}:alarms:"bad"', 'text');
    // Redis holds the save back, so the refusal is sure to arrive before its answer.
    await redis.command('CLIENT', 'PAUSE', 20_000, 'WRITE');
    const [read, save] = [store.alarms('bad', 1, 1), store.save(writes)];
    expect(await outcomes([read])).toEqual(['INVALID']);
    await redis.command('CLIENT', 'UNPAUSE');
    expect(await save).toEqual([true, true]);
  });

  test.each([
    ['a key of another type', ['SET', '{actorwire}:alarms:"n"', 'text'], 'INVALID'],
    ['a command that is denied', ['ACL', 'SETUSER', 'default', '-zadd'], 'UNAUTHORIZED'],
  ])('writes nothing of a save that meets %s', async (_name, command, code) => {
    const redis = await startRedis();
    const store = connect(redis.url);
    await redis.command(...command);
    await expect(store.save(writes)).rejects.toMatchObject({ code });
    expect(await store.load(writes)).toEqual(writes.map(() => ({ records: [] })));
  });

  test('does not take a save that broke off for one that was not made', async () => {
    const store = connect((await startRedis()).url);
    const broken = writes.map((write) => ({ ...write, records: [{ data: '', expiresAt: NaN }] }));
    await expect(store.save(broken)).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  });

  test('in a full Redis makes no save in which an entity grows, and makes every other', async () => {
    const redis = await startRedis();
    const store = connect(redis.url);
    await store.save(['gone', 'same', 'small'].map((id) => write(id, undefined, 'data')));
    await redis.command('CONFIG', 'SET', 'maxmemory', 1);
    const harmless = [
      write('same', 'v', 'data'),
      { ...write('gone', 'v', ''), entity: undefined },
      write('stateless', undefined, '{}', Date.now() + 60_000),
    ];
    const growing = write('small', 'v', 'more data');
    expect(await outcomes([store.save([...harmless.slice(1), growing])])).toEqual(['OVERLOADED']);
    expect(await store.save(harmless)).toEqual([true, true, true]);
    expect(await store.load([growing])).toMatchObject([{ entity: { data: 'data' } }]);
  });

  test('refuses a value that is longer than Redis takes, and saves one that just fits', async () => {
    const store = connect((await startRedis('--proto-max-bulk-len', '3mb')).url);
    const fits = write('large', undefined, '汉'.repeat(2 ** 20));
    const tooLong = write('large', undefined, `${fits.entity.data}x`);
    expect(await outcomes([store.save([...writes, tooLong])])).toEqual(['INVALID']);
    expect(await store.save([...writes, fits])).toEqual([true, true, true]);
  });

  test('names a key of another type in a load', async () => {
    const redis = await startRedis();
    await redis.command('SET', '{actorwire}:entity:"n":"1"', 'text');
    expect(await outcomes([connect(redis.url).load(writes)])).toEqual(['INVALID']);
  });

  test('never makes a save that arrives after it was given up', async () => {
    const redis = await startRedis();
    const proxy = await startProxy(redis.url);
    onTestFinished(() => proxy.close());
    const store = connect(proxy.url.replace('ws:', 'redis:'), undefined, 1000);
    await eventually(() => store.save([]));
    await redis.command('CONFIG', 'RESETSTAT');
    proxy.stall('up');
    expect(await outcomes([store.save(writes)])).toEqual(['OUTCOME_UNKNOWN']);
    await redis.command('PING');
    proxy.release();
    await eventually(async () =>
      expect(await redis.command('INFO', 'commandstats')).toContain('cmdstat_evalsha'),
    );
    expect(await redis.command('DBSIZE')).toBe(0);
  });

  test('finds the new primary after a failover', async () => {
    const [old, next] = await Promise.all([startRedis(), startRedis()]);
    const proxy = await startProxy(old.url);
    onTestFinished(() => proxy.close());
    const store = connect(proxy.url.replace('ws:', 'redis:'));
    await store.save([]);
    await old.command('REPLICAOF', '127.0.0.1', next.port);
    proxy.retarget(next.url);
    expect(await outcomes([store.save(writes)])).toEqual(['UNAVAILABLE']);
    expect(await store.save(writes)).toEqual([true, true]);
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
