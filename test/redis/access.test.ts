import { describe, expect, it } from 'vitest';
import { until } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { openLink } from './link.js';
import { KEY } from './support.js';

const revoke = (identityKey = 'bob') => ({ type: 'revoke', identityKey }) as const;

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
    expect(await redis.command<number>('PTTL', `${KEY}access`)).toBeGreaterThan(3_000_000);
    expect((await openLink(redis)).changes).toEqual([]);
  });

  it('gets through a Redis that is out of memory', async () => {
    const redis = await startRedis();
    const [a, b] = [await openLink(redis), await openLink(redis)];
    await redis.command('CONFIG', 'SET', 'maxmemory', 1);
    await a.link.changeAccess(revoke());
    expect(b.changes).toEqual([revoke()]);
  });
});
