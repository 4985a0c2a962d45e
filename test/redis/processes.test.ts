import { fork } from 'node:child_process';
import { once } from 'node:events';
import { describe, expect, it, onTestFinished } from 'vitest';
import { join, numbers, proxyTo, record, until, upTo } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { feed } from './fixtures/feed.js';
import { breakable, eventually, startNode } from './support.js';

async function forkNode(redis: { url: string }, name: string) {
  const child = fork(new URL('fixtures/node.ts', import.meta.url), [redis.url, name], {
    execArgv: ['--import', 'tsx'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const crashed = once(child, 'exit').then(() => Promise.reject(new Error('The node ended.')));
  const [{ url }] = await Promise.race([once(child, 'message'), crashed]);
  const codes: string[] = [];
  child.on('message', ({ code }: { code: string }) => codes.push(code));
  return { child, name, url: url as string, codes };
}

/** Three nodes that all feed, with two clients on each from before the first event. */
async function steadyFeed(...redisOptions: string[]) {
  const redis = await startRedis(...redisOptions);
  const nodes = await Promise.all([
    forkNode(redis, 'a'),
    forkNode(redis, 'b'),
    forkNode(redis, 'c'),
  ]);
  const clients = await Promise.all(
    [...nodes, ...nodes].map(async (node) => {
      const proxy = await proxyTo(node.url);
      const client = await join(proxy.url, feed);
      /** How many messages had come at each gap. */
      const gapsAt: number[] = [];
      client.client.gaps$.subscribe(() => gapsAt.push(client.messages.length));
      const from = (name: string) => client.messages.filter((message) => message.from === name);
      return { ...client, node, proxy, gapsAt, from };
    }),
  );
  const flow = async (through: readonly { name: string }[]) => {
    const counts = () =>
      clients.flatMap(({ from }) => through.map(({ name }) => from(name).length));
    const goal = Math.max(...counts()) + 30;
    await until(() => Math.min(...counts()) >= goal);
  };
  const finish = async (alive: readonly (typeof nodes)[number][]) => {
    await flow(alive);
    for (const { child } of alive) child.send('stop');
    await until(() =>
      clients.every(({ from }) => alive.every(({ name }) => from(name).at(-1)?.isLast)),
    );
  };
  for (const { child } of nodes) child.send('feed');
  await flow(nodes);
  return { redis, nodes, clients, finish };
}

function expectEveryEventOnce({ nodes, clients }: Awaited<ReturnType<typeof steadyFeed>>) {
  for (const { messages, gaps, from } of clients) {
    expect(gaps).toEqual([]);
    expect(messages).toEqual(clients[0]?.messages);
    for (const { name } of nodes) expect(numbers(from(name))).toEqual(upTo(from(name).length));
  }
}

describe.skipIf(!findRedis('Three processes'))(
  'three processes under a steady feed',
  { timeout: 90_000 },
  () => {
    it('give each client every event once when a node is killed, and its peers expire', async () => {
      const run = await steadyFeed();
      const [a, b, c] = run.nodes;
      const present = record(
        (await startNode(run.redis, feed, {}, { presenceTimeout: 2000 })).server.presence(),
      );
      const stranded = await join(a.url, feed);
      await until(() => present.at(-1)?.length === 7);
      run.clients
        .filter(({ node }) => node === a)
        .forEach(({ proxy }, i) => proxy.retarget((i ? b : c).url));
      a.child.kill('SIGKILL');
      await stranded.reaches('reconnecting');
      await run.finish([b, c]);
      expectEveryEventOnce(run);
      await expect.poll(() => present.at(-1), eventually).toHaveLength(6);
    });

    it('give each client every event once when Redis is killed and has kept its data', async () => {
      const run = await steadyFeed('--appendonly', 'yes', '--appendfsync', 'always');
      await run.redis.kill();
      await until(() => run.nodes.every(({ codes }) => codes.includes('UNAVAILABLE')));
      await run.redis.start();
      await run.finish(run.nodes);
      expectEveryEventOnce(run);
    });

    it('give each client every event once, or a gap where some are missing, when Redis comes back empty', async () => {
      const { redis, nodes, clients, finish } = await steadyFeed();
      await redis.restart();
      await until(() => clients.every(({ gaps }) => gaps.length));
      await finish(nodes);
      for (const { messages, gaps, gapsAt, states } of clients) {
        expect(gaps).toEqual([{ reason: 'restart' }]);
        expect(states).toEqual(['connecting', 'open']);
        const last = new Map<string, { n: number; index: number }>();
        for (const [index, { from, n }] of messages.entries()) {
          const before = last.get(from) ?? { n: -1, index: -1 };
          const followsGap = gapsAt.some((at) => at > before.index && at <= index);
          if (followsGap) expect(n).toBeGreaterThan(before.n);
          else expect(n).toBe(before.n + 1);
          last.set(from, { n, index });
        }
      }
    });

    it.each(['up', 'down', 'silent'])(
      'leave nothing alive after close() with Redis %s',
      async (state) => {
        const link = await breakable(await startRedis());
        const { child, codes } = await forkNode(link, 'a');
        if (state === 'down') link.goOffline();
        if (state === 'silent') link.swallow();
        child.send('stop');
        child.send('close');
        expect(await once(child, 'exit')).toEqual([0, null]);
        if (state !== 'up') expect(codes).toContain('CLOSED');
      },
    );
  },
);
