import { describe, expect, it } from 'vitest';
import { watch } from '../redis/support.js';
import { events, join, numbers, proxyTo, rawV1, states, until, upTo } from '../support/channel.js';
import { memoryCluster, pass, passUntil } from './support.js';

const event = (n: number) => ({ json: JSON.stringify({ n }) });
const state = (name: string, n?: number) => ({
  key: name,
  json: n === undefined ? undefined : JSON.stringify({ name, n }),
});

describe('a node that falls behind the log', () => {
  it.each([
    ['some', { maxMessages: 2 }, 2],
    ['all', { maxAge: 200 }, 0],
  ])('tells its clients of a gap when %s of it was trimmed', async (_, replay, kept) => {
    const { listen, publisher } = memoryCluster();
    const behind = await listen(events, { replay });
    await listen(events, { replay });
    const { publish } = await publisher();
    const { messages, gaps } = await join(behind.server.url, events);
    behind.goOffline();
    for (const n of upTo(5)) await publish(event(n));
    await pass();
    behind.goOnline();
    await passUntil(() => gaps.length);
    await publish(event(5));
    await until(() => messages.at(-1)?.n === 5);
    expect([numbers(messages), gaps]).toEqual([upTo(kept + 1, 5 - kept), [{ reason: 'expired' }]]);
    expect(behind.says(/fell behind/)).toBe(true);
  });

  it('brings its clients to the present states', async () => {
    const { server, listen, publisher } = memoryCluster();
    const [node, { publish }] = [await listen(states), await publisher()];
    const { client, gaps } = await join(node.server.url, states);
    const view = watch(client);
    await publish(state('x', 1), state('y', 1));
    await passUntil(() => view.now()?.y);
    node.goOffline();
    await publish(state('x'), state('y', 2));
    server.data.log.all.length = 0;
    node.goOnline();
    await passUntil(() => view.now()?.y === 2 && !view.now()?.x);
    expect([view.now(), gaps]).toEqual([{ y: 2 }, [{ reason: 'expired' }]]);
  });
});

describe('when Redis has lost its data', () => {
  it.each(['stale', 'current'] as const)(
    'old states beat no newer ones, with the %s node back first',
    async (first) => {
      const { server, listen, publisher } = memoryCluster();
      const nodes = { stale: await listen(states), current: await listen(states) };
      const all = Object.values(nodes);
      const clients = await Promise.all(all.map((node) => join(node.server.url, states)));
      const views = clients.map(({ client }) => watch(client));
      const { publish } = await publisher();
      const names = ['kept', 'changedBefore', 'retiredBefore', 'changedAfter', 'retiredAfter'];
      await publish(...names.map((name) => state(name, 1)));
      await passUntil(() => views.every((view) => view.now()?.retiredAfter));

      nodes.stale.goOffline();
      await publish(state('retiredBefore'), state('changedBefore', 2));
      await passUntil(() => views[1]?.now()?.changedBefore === 2);
      nodes.current.goOffline();
      server.flush();
      await publish(state('changedAfter', 3), state('retiredAfter'));
      for (const node of [nodes[first], ...all]) {
        node.goOnline();
        await passUntil(() => node.says(/has lost/));
      }
      const expected = { kept: 1, changedBefore: 2, changedAfter: 3 };
      const isNew = (now = {}) => Object.values(now).sort().join() === '1,2,3';
      await passUntil(() => views.every((view) => isNew(view.now())));
      expect(views.map((view) => view.now())).toEqual([expected, expected]);
      for (const { gaps } of clients) expect(gaps).toEqual([{ reason: 'restart' }]);
    },
  );

  it('a client that moves to a node that does not know yet gets no event twice', async () => {
    const { server, listen } = memoryCluster();
    const [a, b] = [await listen(events), await listen(events)];
    const proxy = await proxyTo(a.server.url);
    const { messages } = await join(proxy.url, events);
    b.goOffline();
    server.flush();
    a.server.broadcast({ n: 0 });
    await passUntil(() => messages.length);
    proxy.retarget(b.server.url);
    proxy.cut();
    await passUntil(() => b.server.peers.length);
    a.server.broadcast({ n: 1 });
    b.goOnline();
    await passUntil(() => messages.at(-1)?.n === 1);
    expect(numbers(messages)).toEqual([0, 1]);
  });
});

describe('a client that moves to a node that is behind it', () => {
  it.each(['in its epoch', 'by an epoch'])('%s keeps its newer states', async (how) => {
    const { server, listen } = memoryCluster();
    const [a, b] = [await listen(states), await listen(states)];
    a.server.broadcast({ name: 'x', n: 1 });
    await pass();
    b.goOffline();
    if (how === 'by an epoch') server.flush();
    a.server.broadcast({ name: 'x', n: 2 });
    await pass();
    const { welcome, parsed } = await rawV1(a.server.url);
    await until(() => parsed().some(({ t }) => t === 'synced'));

    const { session, epoch, seq } = welcome;
    const resume = { session, epoch, seq, synced: false, replies: 0, requests: [] };
    const { frames } = await rawV1(b.server.url, { resume });
    await pass();
    b.goOnline();
    await passUntil(() => frames('synced').length);
    expect(frames('msg').map(({ d }) => d.n)).toEqual([2]);
  });

  it('gets its snapshot although no node ever has its position', async () => {
    const node = await memoryCluster().listen(states);
    const { session, epoch } = (await rawV1(node.server.url)).welcome;
    const resume = { session, epoch, seq: 1000, synced: false, replies: 0, requests: [] };
    const { frames } = await rawV1(node.server.url, { resume });
    await passUntil(() => frames('synced').length);
    expect(frames('snapshot')).toHaveLength(1);
  });
});

describe('when Redis comes back from an older snapshot', () => {
  it('a publisher whose confirmed messages were lost has clients told', async () => {
    const { server, listen, publisher } = memoryCluster();
    const [node, { publish }] = [await listen(events), await publisher()];
    const { gaps } = await join(node.server.url, events);
    const copy = server.save();
    node.goOffline();
    await publish(event(0));
    server.start(copy);
    node.goOnline();
    await passUntil(() => gaps.length);
    expect(gaps).toEqual([{ reason: 'restart' }]);
  });

  it('the events of an earlier epoch are not sent again', async () => {
    const { server, listen } = memoryCluster();
    const node = await listen(events);
    const { messages, gaps } = await join(node.server.url, events);
    node.server.broadcast({ n: 0 });
    await until(() => messages.length);
    const copy = server.save();
    server.flush();
    await passUntil(() => gaps.length === 1);
    server.start(copy);
    await passUntil(() => gaps.length > 1);
    node.server.broadcast({ n: 1 });
    await passUntil(() => messages.at(-1)?.n === 1);
    expect(numbers(messages)).toEqual([0, 1]);
  });
});
