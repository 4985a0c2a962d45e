import { describe, expect, it } from 'vitest';
import { codes, nextTurn, until, upTo } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { openLink } from './link.js';
import { breakable, eventually, KEY } from './support.js';

const revoke = (identityKey = 'bob') => ({ type: 'revoke', identityKey }) as const;
const unavailable = (reason: RegExp) => ({
  code: 'UNAVAILABLE',
  message: expect.stringMatching(reason),
});

/** A `changeAccess` that takes until `finish`. */
function slowChange() {
  const calls: (() => void)[] = [];
  const changeAccess = () => new Promise<void>((resolve) => calls.push(resolve));
  return { calls, changeAccess, finish: () => calls.forEach((resolve) => resolve()) };
}

describe.skipIf(!findRedis('Changes of access over Redis'))('a change of access', () => {
  it('is applied on every other node before it resolves, and holds no message up', async () => {
    const redis = await startRedis();
    const slow = slowChange();
    const [a, b] = [await openLink(redis), await openLink(redis)];
    const c = await openLink(
      redis,
      { changeAccess: slow.changeAccess },
      { presenceTimeout: 60_000 },
    );
    const change = { type: 'recheck', identityKey: 'a b\t\n\ud800' } as const;
    let isDone = false;
    const done = a.link.changeAccess(change).then(() => (isDone = true));
    await until(() => slow.calls.length && b.changes.length);
    await a.publish({ json: '1' });
    await until(() => c.entries.length);
    expect(isDone).toBe(false);
    slow.finish();
    await done;
    expect([a.changes, b.changes]).toEqual([[], [change]]);
    expect((await openLink(redis)).changes).toEqual([]);
  });

  it('may be one of many at once, which arrive in order', async () => {
    const redis = await startRedis();
    const [a, b] = [await openLink(redis, {}, { timeout: 20_000 }), await openLink(redis)];
    await a.link.changeAccess(revoke());
    const changes = upTo(600).map((n) => revoke(`user${n}`));
    await Promise.all(changes.map((change) => a.link.changeAccess(change)));
    expect(b.changes.slice(1)).toEqual(changes);
  });

  it('does not wait for a node that has closed, or that closes meanwhile', async () => {
    const redis = await startRedis();
    const slow = slowChange();
    const a = await openLink(redis, {}, { timeout: 20_000 });
    await (await openLink(redis)).link.close(1000);
    await a.link.changeAccess({ type: 'recheck', identityKey: 'bob' });
    const closing = await openLink(redis, { changeAccess: slow.changeAccess });
    const done = a.link.changeAccess(revoke());
    await until(() => slow.calls.length);
    await closing.link.close(1000);
    await expect(done).resolves.toBeUndefined();
  });

  it('rejects if a node fails to apply it', async () => {
    const redis = await startRedis();
    const a = await openLink(redis);
    const b = await openLink(redis, { changeAccess: () => Promise.reject(new Error('db down')) });
    await expect(a.link.changeAccess(revoke())).rejects.toMatchObject(
      unavailable(/1 node could not check/),
    );
    expect(b.errors).toMatchObject([unavailable(/db down/)]);
  });

  it('rejects if Redis stalls or is down, or this node closes', async () => {
    const redis = await startRedis();
    const way = await breakable(redis);
    const { link } = await openLink(way, {}, { timeout: 1000 });
    way.stall();
    await expect(link.changeAccess(revoke())).rejects.toMatchObject(unavailable(/Redis.*1000 ms/));
    way.goOffline();
    await until(() => !link.isUp);
    await expect(link.changeAccess(revoke())).rejects.toMatchObject(unavailable(/Redis/));

    const other = await openLink(redis);
    const pending = other.link.changeAccess(revoke()).catch((error: unknown) => error);
    await other.link.close(1000);
    expect(await pending).toMatchObject(unavailable(/has closed/));
  });

  it('rejects while a node is cut off, until that node is taken for dead', async () => {
    const redis = await startRedis();
    const way = await breakable(redis);
    const { link } = await openLink(redis, {}, { timeout: 1000, presenceTimeout: 1000 });
    await openLink(way, {}, { presenceTimeout: 800 });
    way.goOffline();
    const outcome = () => link.changeAccess(revoke()).catch(({ message }: Error) => message);
    expect(await outcome()).toMatch(/1 node (did not answer within 1000 ms|stopped)/);
    expect(await outcome()).toMatch(/1 node stopped, froze or lost Redis/);
    await expect.poll(outcome, { ...eventually, interval: 200 }).toBeUndefined();
  });

  it('rejects for a node that is away, though Redis has lost its list of nodes', async () => {
    const redis = await startRedis();
    const way = await breakable(redis);
    await openLink(way);
    const { link, snapshots } = await openLink(redis, {}, { timeout: 1000 });
    way.goOffline();
    await redis.command('FLUSHALL');
    await until(() => snapshots.length === 2);
    await expect(link.changeAccess(revoke())).rejects.toMatchObject(unavailable(/did not answer/));
    way.goOnline();
    await expect.poll(() => link.changeAccess(revoke()), eventually).toBeUndefined();
  });

  it.each([
    ['reads on', 1, false],
    ['has more to read than one read takes', 300, false],
    ['must reload', 1, true],
  ])('comes before later messages on a node that was away and %s', async (_, count, isNewEpoch) => {
    const redis = await startRedis();
    const way = await breakable(redis);
    const order: string[] = [];
    const a = await openLink(redis, {}, { timeout: 1000 });
    await openLink(way, {
      changeAccess: () => nextTurn().then(() => void order.push('change')),
      append: () => order.push('message'),
      restore: ({ head }) => head > 0 && order.push('message'),
    });
    way.goOffline();
    await Promise.allSettled(upTo(count).map(() => a.link.changeAccess(revoke())));
    await a.publish({ json: '1' });
    if (isNewEpoch) {
      await redis.command('HSET', `${KEY}meta`, 'epoch', `${Date.now() + 1000}-later`);
    }
    way.goOnline();
    await until(() => order.includes('message'));
    expect(order).toEqual([...upTo(count).map(() => 'change'), 'message']);
  });

  it.each([0, 1])('is reported by a node that finds it gone, with %i left', async (left) => {
    const redis = await startRedis();
    const way = await breakable(redis);
    const [a, b] = [await openLink(redis, {}, { timeout: 500 }), await openLink(way)];
    way.goOffline();
    await Promise.allSettled([a.link.changeAccess(revoke()), a.link.changeAccess(revoke())]);
    expect(await redis.command<number>('PTTL', `${KEY}access`)).toBeGreaterThan(3_000_000);
    await redis.command('XTRIM', `${KEY}access`, 'MAXLEN', left);
    way.goOnline();
    await until(() => b.errors.some(({ message }) => /missed calls of recheck/.test(message)));
    expect(b.changes).toHaveLength(left);
  });

  it('that was missed and never ends stops messages only until the timeout', async () => {
    const redis = await startRedis();
    const way = await breakable(redis);
    const a = await openLink(redis, {}, { timeout: 500 });
    const b = await openLink(way, { changeAccess: slowChange().changeAccess }, { timeout: 500 });
    way.goOffline();
    await a.link.changeAccess(revoke()).catch(() => {});
    await a.publish({ json: '1' });
    way.goOnline();
    await until(() => b.entries.length);
    expect(codes(b.errors)).toContain('TIMEOUT');
  });

  it('gets through a Redis that is out of memory', async () => {
    const redis = await startRedis();
    const [a, b] = [await openLink(redis), await openLink(redis)];
    await redis.command('CONFIG', 'SET', 'maxmemory', 1);
    await a.link.changeAccess(revoke());
    expect(b.changes).toEqual([revoke()]);
  });
});
