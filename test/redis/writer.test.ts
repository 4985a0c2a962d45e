import { describe, expect, it } from 'vitest';
import { codes, events, states, until, upTo } from '../support/channel.js';
import { findRedis, startRedis, type TestRedis } from '../support/redis.js';
import { openLink } from './link.js';
import { eventually, KEY, oftenBeating, startPublisher } from './support.js';

const hasRedis = findRedis('Writes that Redis refuses');

describe.skipIf(!hasRedis)('a script that fails part-way', () => {
  const history = { maxMessages: 10, maxAge: 60_000 };
  const kinds = {
    events: (n: number) => ({ json: String(n) }),
    mixed: (n: number) => ({
      stream: 's',
      json: String(n),
      ...(n % 2 ? { history } : { key: '' }),
    }),
  };

  it.each([
    ...['set', 'hset', 'xadd', 'rpush', 'lpop', 'xtrim'].map((name) => ['events', name] as const),
    ...['sadd', 'xadd', 'rpush', 'zadd', 'zrem'].map((name) => ['mixed', name] as const),
  ])('repeats and loses none of a write of %s when %s is denied', async (kind, command) => {
    const redis = await startRedis();
    await redis.command('ACL', 'SETUSER', 'app', 'on', '>k3-Zq9', '~*', '+@all');
    const writer = await openLink({ url: redis.url.replace('//', '//app:k3-Zq9@') });
    const reader = await openLink(redis);
    // An old batch that is counted as huge makes the next write trim.
    await redis.command('RPUSH', `${KEY}sizes`, '1-0 100000 1');
    await redis.command('HINCRBY', `${KEY}meta`, 'count', 100_000);
    await redis.command('ACL', 'SETUSER', 'app', `-${command}`);
    const flushed = writer.publish(...upTo(1500).map(kinds[kind]));
    await Promise.race([flushed, until(() => writer.errors.length)]);
    await redis.command('ACL', 'SETUSER', 'app', '+@all');
    await flushed;
    await writer.publish(kinds[kind](1500));
    await until(() => reader.entries.at(-1)?.json === '1500');
    expect(reader.entries.map(({ json }) => Number(json))).toEqual(upTo(1501));
    expect([reader.errors, reader.snapshots.length]).toEqual([[], 1]);
  });

  it('is not repeated once Redis has forgotten how far it came', async () => {
    const redis = await startRedis();
    const { publisher, errors } = await startPublisher(redis, events);
    await redis.command('SET', `${KEY}sizes`, 'of the wrong type');
    await redis.command('ACL', 'SETUSER', 'default', '-info');
    publisher.broadcast({ n: 0 });
    await until(() => errors.length);
    expect(await redis.command('XLEN', `${KEY}stream`)).toBe(1);
    await redis.command('FLUSHALL');
    await redis.command('ACL', 'SETUSER', 'default', '+info');
    await expect(publisher.flush()).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    expect(await redis.command('XLEN', `${KEY}stream`)).toBe(0);
  });
});

describe.skipIf(!hasRedis)('a Redis that the channel has filled', () => {
  const pad = 'x'.repeat(10_000);
  const json = JSON.stringify(pad);
  /** Leaves Redis a megabyte over its limit, and cuts every connection. */
  const overfill = async (redis: TestRedis) => {
    const used = /used_memory:(\d+)/.exec(await redis.command('INFO', 'memory'))?.[1];
    await redis.command('CONFIG', 'SET', 'maxmemory', Number(used) - 1.5 * 2 ** 20);
    await redis.command('CLIENT', 'KILL', 'TYPE', 'normal');
  };

  it.each([
    ['replay', { json }, 120_000],
    ['history', { stream: 's', json, history: { maxMessages: 1000, maxAge: Infinity } }, 1],
  ])('with %s drops the oldest of it, says so, and goes on', async (_, message, maxAge) => {
    const redis = await startRedis();
    const replay = { maxMessages: 50_000, maxBytes: 2 ** 24, maxAge };
    const limits = { replay, maxHistoryBytes: 2 ** 26 };
    const { publish, entries, errors } = await openLink(
      redis,
      limits,
      maxAge === 1 ? oftenBeating : {},
    );
    for (let round = 0; round < 30; round++) await publish(...upTo(20).map(() => message));
    if (maxAge === 1)
      await expect.poll(() => redis.command('XLEN', `${KEY}stream`), eventually).toBe(0);
    await overfill(redis);
    await openLink(redis, limits);
    await publish({ json: '"after"' });
    expect([entries.length, entries.at(-1)?.json]).toEqual([601, '"after"']);
    expect(errors.find(({ code }) => code === 'OVERLOADED')?.message).toMatch(/out of memory/);
  });

  it('takes a backlog that is larger than its memory, each message once', async () => {
    const redis = await startRedis('--maxmemory', '3mb');
    const { link, publish, entries } = await openLink(redis);
    void publish(...upTo(300).map((n) => ({ json: JSON.stringify([n, pad]) })));
    await until(() => link.unflushed === 0);
    expect(entries.map((entry) => JSON.parse(entry.json!)[0])).toEqual(upTo(300));
  });

  it('with states takes their retirement', async () => {
    const redis = await startRedis();
    const first = await startPublisher(redis, states);
    for (const n of upTo(10)) first.publisher.broadcast({ name: `k${n}`, n, pad });
    await first.publisher.close();
    await redis.command('CONFIG', 'SET', 'maxmemory', 1);
    const { publisher, errors } = await startPublisher(redis, states);
    for (const n of upTo(9)) publisher.retire(`k${n}`);
    await publisher.flush();
    expect([await redis.command('HLEN', `${KEY}states`), errors]).toEqual([1, []]);
  });

  it('keeps its history if dropping it would not help', async () => {
    const redis = await startRedis();
    const { publish, errors } = await openLink(redis);
    await publish({ stream: 's', json, history: { maxMessages: 5, maxAge: Infinity } });
    await redis.command('CONFIG', 'SET', 'maxmemory', 1);
    void publish({ json });
    await until(() => errors.length);
    expect([codes(errors), await redis.command('ZCARD', `${KEY}history`)]).toEqual([
      ['UNAVAILABLE'],
      1,
    ]);
  });
});
