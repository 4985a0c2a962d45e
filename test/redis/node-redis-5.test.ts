import { createClient } from 'redis';
import { createClient as createClient5 } from 'redis-5';
import { describe, expect, it, vi } from 'vitest';
import { codes, join, states, until } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { openLink } from './link.js';
import { eventually, startNode, startPublisher, watch } from './support.js';

vi.mock('redis', () => import('redis-5'));

describe.skipIf(!findRedis('node-redis 5'))('with node-redis 5', () => {
  it('nodes and a publisher share states, also through a restart of Redis', async () => {
    expect(createClient).toBe(createClient5);
    const redis = await startRedis();
    const { server, errors } = await startNode(redis, states);
    const { publisher } = await startPublisher(redis, states);
    const view = watch((await join(server.url, states)).client);
    publisher.broadcast({ name: 'x', n: 1 });
    await expect.poll(view.now, eventually).toEqual({ x: 1 });
    await redis.restart();
    await until(() => errors.length);
    publisher.broadcast({ name: 'y', n: 2 });
    await expect.poll(view.now, eventually).toEqual({ x: 1, y: 2 });
    expect(new Set(codes(errors))).toEqual(new Set(['UNAVAILABLE']));
  });

  it('a change of access is confirmed, and a missing password is named', async () => {
    const redis = await startRedis();
    const [a, b] = [await openLink(redis), await openLink(redis)];
    await a.link.changeAccess({ type: 'revoke', identityKey: 'bob' });
    expect(b.changes).toHaveLength(1);
    await redis.command('CONFIG', 'SET', 'requirepass', 'another');
    await expect(openLink(redis)).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  });
});
