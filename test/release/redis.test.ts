import { describe, expect, it } from 'vitest';
import { eventually, watch } from '../redis/support.js';
import { nextTurn, numbers, proxyTo, record, until, upTo } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { describeWithEachRelease, today, type Version } from '../support/release.js';
import { backoff, closing, eventsOf, joinEvents, joinStates, statesOf } from './support.js';

const hasRedis = findRedis('Released nodes on Redis');

const optionsOf = (version: Version, url: string) => ({
  port: 0,
  closeTimeout: 500,
  backplane: version.redisBackplane({ url, backoff }),
});

const eventNode = async (version: Version, url: string) =>
  closing(await version.StatusWs.listen(eventsOf(version), optionsOf(version, url)));

const stateNode = async (version: Version, url: string) =>
  closing(await version.StatusWs.listen(statesOf(version), optionsOf(version, url)));

describeWithEachRelease('one Redis shared with the release', (release) => {
  describe.skipIf(!hasRedis).each([
    { order: "a released node, then today's", first: release, second: today },
    { order: "today's node, then a released one", first: today, second: release },
  ])('$order', ({ first, second }) => {
    it('give all clients the events of both nodes and of a publisher in one order', async () => {
      const { url } = await startRedis();
      const nodes = [await eventNode(first, url), await eventNode(second, url)];
      const errors = nodes.map((node) => record(node.errors$));
      const publisher = closing(await first.redisPublisher(eventsOf(first), { url }));
      const tabs = await Promise.all(
        nodes.flatMap((node) => [first, second].map((version) => joinEvents(version, node.url))),
      );
      for (const n of upTo(50)) {
        [...nodes, publisher].forEach((from, i) => from.broadcast({ n: n * 3 + i }));
        await nextTurn();
      }
      await until(() => tabs.every(({ messages }) => messages.length >= 150));
      const order = numbers(tabs[0]!.messages);
      expect(order.toSorted((a, b) => a - b)).toEqual(upTo(150));
      expect(tabs.map(({ messages }) => numbers(messages))).toEqual(Array(4).fill(order));
      expect([...errors, ...tabs.map(({ gaps }) => gaps)].flat()).toEqual([]);
    });

    it('share topics and presence', async () => {
      const { url } = await startRedis();
      const nodes = [await eventNode(first, url), await eventNode(second, url)];
      const members = nodes.map((node) => record(node.presence('news')));
      const tabs = await Promise.all(nodes.map((node) => joinEvents(first, node.url)));
      const news = tabs.map(({ client }) => record(client.topic('news')));
      await until(() => members.every((lists) => lists.at(-1)?.length === 2));
      nodes.forEach((node, n) => node.broadcast({ n }, { topic: 'news' }));
      const heard = () => news.map((messages) => numbers(messages).toSorted());
      await expect.poll(heard, eventually).toEqual([upTo(2), upTo(2)]);
      expect(tabs.flatMap(({ messages }) => messages)).toEqual([]);
    });

    it.each([
      ['a released', release],
      ["today's", today],
    ])('let %s client move from one to the other with no gap', async (_, version) => {
      const { url } = await startRedis();
      const [from, to] = [await eventNode(first, url), await eventNode(second, url)];
      const witness = await joinEvents(second, to.url);
      const proxy = await proxyTo(from.url);
      const { client, messages, gaps } = await joinEvents(version, proxy.url);
      const members = record(from.presence('news'));
      const news = record(client.topic('news'));
      await until(() => members.at(-1)?.length);
      const publish = (n: number) => {
        from.broadcast({ n }, { topic: 'news' });
        from.broadcast({ n });
      };
      publish(0);
      await until(() => messages.length);
      proxy.goOffline();
      publish(1);
      await until(() => witness.messages.length === 2);
      proxy.retarget(to.url);
      proxy.goOnline();
      publish(2);
      const heard = () => [numbers(messages), numbers(news)];
      await expect.poll(heard, eventually).toEqual([upTo(3), upTo(3)]);
      expect(gaps).toEqual([]);
    });

    it.each([undefined, 'plant'])('share the stored states of topic %s', async (topic) => {
      const { url } = await startRedis();
      const follow = async (version: Version, node: { url: string }) => {
        const { client } = await joinStates(version, node.url);
        return watch(topic ? client.topic(topic) : client).now;
      };
      const early = await stateNode(first, url);
      ['a', 'b', 'c'].forEach((name, n) => early.broadcast({ name, n }, { topic }));
      early.retire('b', { topic });
      const onEarly = await follow(second, early);
      await expect.poll(onEarly, eventually).toEqual({ a: 0, c: 2 });

      const late = await stateNode(second, url);
      const onLate = await follow(first, late);
      await expect.poll(onLate, eventually).toEqual({ a: 0, c: 2 });
      late.broadcast({ name: 'a', n: 3 }, { topic });
      late.retire('c', { topic });
      await expect.poll(() => [onEarly(), onLate()], eventually).toEqual([{ a: 3 }, { a: 3 }]);
    });
  });
});
