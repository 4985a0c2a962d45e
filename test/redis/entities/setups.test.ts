/* The store and the placement together, on the oldest node-redis and on a Redis Cluster. */
import { redisPlacement, redisStore } from 'actorwire/redis';
import { createClient } from 'redis';
import { createClient as createClient5 } from 'redis-5';
import { describe, expect, test, vi } from 'vitest';
import { eventually, openAccounts } from '../../entities/support.js';
import { findRedis, freePort, startRedis } from '../../support/redis.js';

vi.mock('redis', () => import('redis-5'));

async function expectHandOver(...urls: [string, string]) {
  const [a, b] = urls.map((url) => {
    const options = { url, prefix: '}{' };
    const placement = redisPlacement({ ...options, leaseTimeout: 3000 });
    return openAccounts({ name: '{name}', store: redisStore(options), placement });
  });
  expect(await a!.accounts.get('{id}').ask('deposit', 1)).toBe(1);
  expect(await b!.accounts.get('{id}').once('k').ask('deposit', 1)).toBe(2);
  // By the time of this alarm, both nodes have renewed their leases.
  await b!.accounts.get('{id}').ask('remindAt', Date.now() + 1200);
  await eventually(async () =>
    expect((await b!.accounts.get('{id}').ask('read')).log).toEqual(['alarm']),
  );
  expect(b!.running()).toEqual([]);
  await a!.accounts.close();
  expect(await b!.accounts.get('{id}').once('k').ask('deposit', 1)).toBe(2);
  expect([...a!.errors, ...b!.errors]).toEqual([]);
}

describe.skipIf(!findRedis('Entities on other Redis setups'))('entities work', () => {
  test('with node-redis 5', async () => {
    expect(createClient).toBe(createClient5);
    const { url } = await startRedis();
    await expectHandOver(url, url);
  });

  test('on a cluster, reached through any of its servers', async () => {
    const startMember = async (first: number, last: number) => {
      const bus = await freePort();
      const cluster = ['--cluster-enabled', 'yes', '--cluster-port', `${bus}`];
      const member = await startRedis(...cluster, '--cluster-announce-ip', '127.0.0.1');
      await member.command('CLUSTER', 'ADDSLOTSRANGE', first, last);
      return { ...member, bus };
    };
    const [low, high] = await Promise.all([startMember(0, 8191), startMember(8192, 16383)]);
    await low.command('CLUSTER', 'MEET', '127.0.0.1', high.port, high.bus);
    for (const { command } of [low, high]) {
      await eventually(async () =>
        expect(await command('CLUSTER', 'INFO')).toContain('cluster_state:ok'),
      );
    }
    await expectHandOver(low.url, high.url);
  });
});
