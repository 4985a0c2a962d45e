import { describe, expect, expectTypeOf, it } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import type { RedisPublisher } from 'actorwire/redis';
import { bareSocket, codes, dial, events, join, nextTurn, numbers } from '../support/channel.js';
import { proxyTo, record, states, until, upTo } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import {
  breakable,
  eventually,
  KEY,
  oftenBeating,
  startNode,
  startPublisher,
  watch,
} from './support.js';

const hasRedis = findRedis('A channel over Redis');

describe.skipIf(!hasRedis)('broadcasts over Redis', () => {
  it('reach the clients of every node in one order, whoever publishes', async () => {
    const redis = await startRedis();
    const [a, b] = [await startNode(redis, events), await startNode(redis, events)];
    const { publisher } = await startPublisher(redis, events);
    const [onA, onB] = [await join(a.server.url, events), await join(b.server.url, events)];
    const plain = await bareSocket(b.server.url);
    for (const n of upTo(200)) {
      [a.server, b.server, publisher].forEach((from, i) => from.broadcast({ n: n * 3 + i }));
      await nextTurn();
    }
    await until(() => [onA.messages, onB.messages, plain.texts].every((all) => all.length >= 600));
    expect(onB.messages).toEqual(onA.messages);
    expect(plain.parsed()).toEqual(onA.messages);
    for (const i of upTo(3)) {
      expect(numbers(onA.messages).filter((n) => n % 3 === i)).toEqual(
        upTo(200).map((n) => n * 3 + i),
      );
    }
    expect([...a.errors, ...b.errors, ...onA.gaps, ...onB.gaps]).toEqual([]);
  });

  it('keep odd topics, keys and payloads apart and intact', async () => {
    const redis = await startRedis();
    const names = ['{a}', 'a:b', 'a\tb', 'a\nb', '"', '\\', 'é😀', '\ud800', '\0', 'version'];
    const { publisher } = await startPublisher(redis, states);
    const sent = (topic: string, n: number) =>
      ['', ...names].map((name) => ({ name, n, pad: topic }));
    names.forEach((topic, n) =>
      sent(topic, n).forEach((one) => publisher.broadcast(one, { topic })),
    );
    await publisher.flush();
    await redis.command('DEL', `${KEY}stream`);
    const { client, messages } = await join((await startNode(redis, states)).server.url, states);
    const seen = names.map((topic) => record(client.topic(topic)));
    await expect.poll(() => seen, eventually).toEqual(names.map(sent));
    expect(messages).toEqual([]);
  });

  it('stay within their prefix', async () => {
    const redis = await startRedis();
    const prefixes = ['a', 'a}', 'a%7D', 'a}:v1:{a'];
    const clients = [];
    for (const [n, prefix] of prefixes.entries()) {
      const { server } = await startNode(redis, states, {}, { prefix });
      server.broadcast({ name: prefix, n });
      const client = await join(server.url, states);
      await until(() => client.messages.length);
      clients.push(client);
    }
    expect(clients.map(({ messages }) => numbers(messages))).toEqual([[0], [1], [2], [3]]);
    const keys = await redis.command<string[]>('KEYS', '*');
    expect(keys.filter((key) => !/^\{a[^{}]*\}:(format$|v1:)/.test(key))).toEqual([]);
  });

  it('are written in batches, and read once however many clients a node has', async () => {
    const redis = await startRedis();
    const { server } = await startNode(redis, events);
    const clients = await Promise.all(upTo(20).map(() => join(server.url, events)));
    await redis.command('CONFIG', 'RESETSTAT');
    for (const n of upTo(1000)) server.broadcast({ n, pad: 'x'.repeat(200) });
    await until(() => clients.every(({ messages }) => messages.length === 1000));
    const sent = Number(/total_net_output_bytes:(\d+)/.exec(await redis.command('INFO'))?.[1]);
    expect(await redis.command('XLEN', `${KEY}stream`)).toBe(2);
    expect(sent).toBeLessThan(1.5 * 1000 * 220);
  });

  it('keep their order with direct sends, and come before a dismissal or a close', async () => {
    const redis = await startRedis();
    const { server } = await startNode(redis, events, { closeTimeout: 10_000 });
    const dismissed = await join(server.url, events);
    const other = await join(server.url, events);
    server.broadcast({ n: 0 });
    server.peers[0]?.send({ n: 1 });
    server.broadcast({ n: 2 });
    server.peers[0]?.close();
    await dismissed.reaches('closed');
    server.broadcast({ n: 3 });
    await server.close();
    expect(numbers(dismissed.messages)).toEqual([0, 1, 2]);
    expect(numbers(other.messages)).toEqual([0, 2, 3]);
  });

  it('are typed and validated in a publisher', async () => {
    const asks = defineChannel({ ...events, requests: { a: { input: z.int(), output: z.int() } } });
    const { publisher } = await startPublisher(await startRedis(), asks);
    expectTypeOf(publisher).toEqualTypeOf<RedisPublisher<typeof events.toClient>>();
    // @ts-expect-error n is a number
    expect(() => publisher.broadcast({ n: 'one' })).toThrow(/Invalid toClient: n/);
    expect(() => publisher.retire('a')).toThrow(/Only a channel with a key/);
    await publisher[Symbol.asyncDispose]();
    expect(() => publisher.broadcast({ n: 1 })).toThrow(
      expect.objectContaining({ code: 'CLOSED' }),
    );
  });
});

describe.skipIf(!hasRedis)('a client that moves to another node', () => {
  it('misses no broadcast, topic message or direct send, even on a node that started later', async () => {
    const redis = await startRedis();
    const a = await startNode(redis, events);
    const proxy = await proxyTo(a.server.url);
    const { client, messages, gaps } = await join(proxy.url, events);
    const inRoom = record(client.topic('room'));
    const members = record(a.server.presence('room'));
    await until(() => members.at(-1)?.length);
    const [peer] = a.server.peers;
    a.server.broadcast({ n: 0 });
    await until(() => messages.length);

    proxy.goOffline();
    a.server.broadcast({ n: 1 });
    a.server.broadcast({ n: 10 }, { topic: 'room' });
    peer?.send({ n: 2 });
    await a.server.close();
    const b = await startNode(redis, events);
    proxy.retarget(b.server.url);
    proxy.goOnline();
    b.server.broadcast({ n: 3 });
    await until(() => messages.length >= 4);
    expect([numbers(messages), numbers(inRoom), gaps]).toEqual([upTo(4), [10], []]);
    expect(b.server.peers[0]?.id).toBe(peer?.id);
  });

  it('gets nothing twice from a node that is behind it', async () => {
    const redis = await startRedis();
    const slow = await breakable(redis);
    const [a, b] = [await startNode(redis, events), await startNode(slow, events)];
    const proxy = await proxyTo(a.server.url);
    const { messages, gaps } = await join(proxy.url, events);
    slow.stall();
    for (const n of upTo(3)) a.server.broadcast({ n });
    await until(() => messages.length === 3);
    proxy.retarget(b.server.url);
    proxy.cut();
    await until(() => b.server.peers.length);
    a.server.broadcast({ n: 3 });
    slow.release();
    await until(() => messages.at(-1)?.n === 3);
    expect([numbers(messages), gaps]).toEqual([upTo(4), []]);
  });

  it('fails a command of unknown fate, runs none twice, and sends the next to its new node', async () => {
    const redis = await startRedis();
    const [a, b] = [await startNode(redis, events), await startNode(redis, events)];
    const [ranOnA, ranOnB] = [record(a.server.received$), record(b.server.received$)];
    const proxy = await proxyTo(a.server.url);
    const { client } = await join(proxy.url, events);
    proxy.swallow('down');
    const sent = client.send({ n: 1 });
    await until(() => ranOnA.length);
    proxy.retarget(b.server.url);
    proxy.cut();
    await expect(sent).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    await client.send({ n: 2 });
    await until(() => ranOnB.length);
    expect([ranOnA, ranOnB].map((ran) => ran.map(({ message }) => message.n))).toEqual([[1], [2]]);
  });

  it('learns of what changed and what was retired meanwhile', async () => {
    const redis = await startRedis();
    const [a, b] = [await startNode(redis, states), await startNode(redis, states)];
    const proxy = await proxyTo(a.server.url);
    const view = watch(dial(proxy.url, states).client);
    for (const name of ['x', 'y', 'z']) a.server.broadcast({ name, n: 1 });
    await expect.poll(view.now, eventually).toEqual({ x: 1, y: 1, z: 1 });
    proxy.goOffline();
    a.server.retire('x');
    b.server.broadcast({ name: 'y', n: 2 });
    proxy.retarget(b.server.url);
    proxy.goOnline();
    await expect.poll(view.now, eventually).toEqual({ y: 2, z: 1 });
  });
});

describe.skipIf(!hasRedis)('what Redis keeps', () => {
  it.each([
    ['maxMessages', { maxMessages: 10 }, 10],
    ['maxBytes', { maxBytes: 5 * 120 }, 5],
    ['maxAge', { maxAge: 50 }, 0],
  ])('is trimmed to %s, and a new node still serves every key', async (_, replay, kept) => {
    const redis = await startRedis();
    await startNode(redis, states, { replay }, oftenBeating);
    const { publisher } = await startPublisher(redis, states);
    for (const n of upTo(100, 100)) {
      publisher.broadcast({ name: `k${n}`, n, pad: 'x'.repeat(80) });
      if (n === 100) publisher.retire('k100');
      await publisher.flush();
    }
    await expect.poll(() => redis.command('XLEN', `${KEY}stream`), eventually).toBe(kept);
    const { messages } = await join(
      (await startNode(redis, states, { replay })).server.url,
      states,
    );
    await expect.poll(() => numbers(messages), eventually).toEqual(upTo(99, 101));
  });

  it('stays bounded with only a publisher to trim it', async () => {
    const redis = await startRedis();
    await (await startNode(redis, events, { replay: { maxMessages: 10 } })).server.close();
    const { publisher } = await startPublisher(redis, events);
    for (const n of upTo(100)) {
      publisher.broadcast({ n });
      await publisher.flush();
    }
    expect(await redis.command<number>('XLEN', `${KEY}stream`)).toBeLessThanOrEqual(64);
  });

  it('lets a burst larger than the replay limit reach a node that keeps up', async () => {
    const redis = await startRedis();
    const { server } = await startNode(redis, events, { replay: { maxMessages: 10 } });
    const { messages, gaps } = await join(server.url, events);
    for (const n of upTo(5000)) server.broadcast({ n });
    await until(() => messages.at(-1)?.n === 4999);
    expect([numbers(messages), gaps]).toEqual([upTo(5000), []]);
  });

  it('holds maxKeys over all publishers, and loses only the keys past it', async () => {
    const redis = await startRedis();
    const { server } = await startNode(redis, states, { maxKeys: 2 });
    const { publisher, errors } = await startPublisher(redis, states);
    const view = watch(dial(server.url, states).client);
    for (const [n, name] of ['x', 'y', 'z', 'x'].entries()) publisher.broadcast({ name, n });
    await expect(publisher.flush()).rejects.toThrow(/^1 messages were dropped.*maxKeys/);
    expect(codes(errors)).toEqual(['OVERLOADED']);
    await expect.poll(view.now, eventually).toEqual({ x: 3, y: 1 });
    expect(() => server.broadcast({ name: 'z', n: 4 })).toThrow(/maxKeys/);

    publisher.retire('y');
    publisher.broadcast({ name: 'z', n: 5 });
    await expect.poll(view.now, eventually).toEqual({ x: 3, z: 5 });
  });
});
