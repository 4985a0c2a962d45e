/* The store and the placement together, on the oldest node-redis under an ACL and on a Redis Cluster. */
import { redisPlacement, redisStore } from 'actorwire/redis';
import { createClient } from 'redis';
import { createClient as createClient5 } from 'redis-5';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { eventually, openAccounts, outcomes } from '../../entities/support.js';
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

async function startCluster() {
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
  return { low, high };
}

describe.skipIf(!findRedis('Entities on other Redis setups'))('entities work', () => {
  test('with node-redis 5', async () => {
    expect(createClient).toBe(createClient5);
    const { url } = await startRedis();
    await expectHandOver(url, url);
  });

  test.each(['+info', '-info'])("under the manual's ACL, with %s", async (info) => {
    const redis = await startRedis();
    const keys = '{%7D%7B}:*';
    const rules = [`~${keys}`, `&${keys}`, '+@all', '-@dangerous', info];
    await redis.command('ACL', 'SETUSER', 'app', 'on', '>Zq9-k3x7', ...rules);
    const url = redis.url.replace('//', '//app:Zq9-k3x7@');
    await expectHandOver(url, url);
  });

  test('while their slot moves to another server', async () => {
    const { low, high } = await startCluster();
    const slot = await low.command<number>('CLUSTER', 'KEYSLOT', 'actorwire');
    const [from, to] = slot < 8192 ? [low, high] : [high, low];
    const [fromId, toId] = await Promise.all([
      from.command('CLUSTER', 'MYID'),
      to.command('CLUSTER', 'MYID'),
    ]);
    const options = { url: from.url, timeout: 20_000 };
    const open = () =>
      openAccounts({ store: redisStore(options), placement: redisPlacement(options) }).accounts;
    const [a, b] = [open(), open()];
    const store = redisStore(options);
    onTestFinished(() => store.close?.());
    await a.get('x').ask('deposit', 1);

    await to.command('CLUSTER', 'SETSLOT', slot, 'IMPORTING', fromId);
    await from.command('CLUSTER', 'SETSLOT', slot, 'MIGRATING', toId);
    const calls = outcomes([
      a.get('x').ask('deposit', 10),
      b.get('new').ask('deposit', 5),
      store.alarms('account', 1, 1),
    ]);
    await eventually(async () =>
      expect(await from.command('INFO', 'errorstats')).toMatch(/errorstat_TRYAGAIN:count=[^1]/),
    );
    const keys = await from.command<string[]>('CLUSTER', 'GETKEYSINSLOT', slot, 100);
    await from.command('MIGRATE', '127.0.0.1', to.port, '', 0, 5000, 'KEYS', ...keys);
    for (const member of [to, from]) await member.command('CLUSTER', 'SETSLOT', slot, 'NODE', toId);

    expect(await calls).toEqual([11, 5, []]);
    expect(await b.get('x').once('k').ask('deposit', 100)).toBe(111);
  });

  test('on a cluster, reached through any of its servers', async () => {
    const { low, high } = await startCluster();
    await expectHandOver(low.url, high.url);
  });
});
