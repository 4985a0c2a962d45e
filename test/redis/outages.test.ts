import { describe, expect, it } from 'vitest';
import { codes, events, join, numbers, proxyTo, states, until, upTo } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { openLink } from './link.js';
import {
  breakable,
  eventually,
  KEY,
  oftenBeating,
  startNode,
  startPublisher,
  watch,
} from './support.js';

const hasRedis = findRedis('Outages of Redis');

describe.skipIf(!hasRedis)('while Redis is away', () => {
  it('sockets stay open, errors$ says so once, and a bounded queue arrives once afterwards', async () => {
    const redis = await startRedis();
    const [a, b] = [
      await startNode(redis, events, {}, { maxQueued: 3 }),
      await startNode(redis, events),
    ];
    const client = await join(b.server.url, events);
    a.server.broadcast({ n: 0 });
    await until(() => client.messages.length);
    await redis.command('SAVE');
    await redis.kill();
    await until(() => a.errors.length && b.errors.length);
    for (const n of upTo(3, 1)) a.server.broadcast({ n });
    expect(() => a.server.broadcast({ n: -1 })).toThrow(
      expect.objectContaining({ code: 'OVERLOADED' }),
    );
    await redis.start();
    await until(() => client.messages.length >= 4);
    b.server.broadcast({ n: 4 });
    await until(() => client.messages.length >= 5);
    expect([numbers(client.messages), client.gaps]).toEqual([upTo(5), []]);
    expect(client.states).toEqual(['connecting', 'open']);
    expect([codes(a.errors), codes(b.errors)]).toEqual([['UNAVAILABLE'], ['UNAVAILABLE']]);
  });

  it('the queue is bounded in bytes too', async () => {
    const redis = await startRedis();
    const { publisher } = await startPublisher(redis, events, { maxQueuedBytes: 1000 });
    const message = { n: 0, pad: 'x'.repeat(600) };
    publisher.broadcast(message);
    expect(() => publisher.broadcast(message)).toThrow(/maxQueuedBytes/);
    await publisher.flush();
    expect(() => publisher.broadcast(message)).not.toThrow();
  });

  it('a write whose answer was lost is not appended again', async () => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const { publisher } = await startPublisher(link, events);
    const { messages } = await join((await startNode(redis, events)).server.url, events);
    publisher.broadcast({ n: 0 });
    await publisher.flush();
    link.swallow('down');
    publisher.broadcast({ n: 1 });
    await until(() => messages.length === 2);
    publisher.broadcast({ n: 2 });
    link.cut();
    await until(() => messages.at(-1)?.n === 2);
    expect(numbers(messages)).toEqual([0, 1, 2]);
  });

  it('a connection that goes silent is replaced', async () => {
    const link = await breakable(await startRedis());
    const { server, errors } = await startNode(link, events, {}, { timeout: 1000 });
    const { messages, gaps } = await join(server.url, events);
    link.swallow();
    server.broadcast({ n: 0 });
    await until(() => messages.length);
    expect([numbers(messages), gaps]).toEqual([[0], []]);
    expect(errors[0]?.message).toMatch(/no answer within \d+ ms/);
  });

  it('a Redis that is out of memory is waited for, and nothing is half written', async () => {
    const redis = await startRedis();
    const { server } = await startNode(redis, states);
    const { publisher, errors } = await startPublisher(redis, states);
    const { messages } = await join(server.url, states);
    await redis.command('CONFIG', 'SET', 'maxmemory', 1);
    publisher.broadcast({ name: 'x', n: 1 });
    await until(() => errors.length);
    expect(errors[0]?.message).toMatch(/OOM/);
    expect(await redis.command('HLEN', `${KEY}states`)).toBe(0);
    await redis.command('CONFIG', 'SET', 'maxmemory', 0);
    await until(() => messages.length);
    expect([numbers(messages), codes(errors)]).toEqual([[1], ['UNAVAILABLE']]);
  });

  it('close() ends at its deadline, and says what was not published', async () => {
    const redis = await startRedis();
    const { server, errors } = await startNode(redis, events, { closeTimeout: 50 });
    const lone = await startPublisher(redis, events, { closeTimeout: 50 });
    await join(server.url, events);
    await redis.kill();
    for (const n of upTo(2)) [server, lone.publisher].forEach((from) => from.broadcast({ n }));
    const flushed = lone.publisher.flush().catch((error: unknown) => error);
    await Promise.all([server.close(), lone.publisher.close()]);
    const report = { code: 'CLOSED', message: expect.stringContaining('with 2 messages') };
    expect([errors.at(-1), lone.errors.at(-1), await flushed]).toMatchObject([
      report,
      report,
      report,
    ]);
  });
});

describe.skipIf(!hasRedis)('when Redis has lost its data', () => {
  it.each(['restart', 'flush'])(
    'by a %s, clients get a gap and never lose a state',
    async (how) => {
      const redis = await startRedis();
      const start = () => startNode(redis, states, {}, oftenBeating);
      const [a, b] = [await start(), await start()];
      a.server.broadcast({ name: 'x', n: 1 });
      b.server.broadcast({ name: 'y', n: 1 }, { topic: 'room' });
      const clients = [await join(a.server.url, states), await join(b.server.url, states)];
      const rooms = clients.map(({ client }) => watch(client.topic('room')));
      await until(() => clients.every(({ messages }, i) => messages.length && rooms[i]?.now()?.y));
      const views = clients.map(({ client }) => watch(client));

      await (how === 'flush' ? redis.command('FLUSHALL') : redis.restart());
      await until(() => clients.every(({ gaps }) => gaps.length));
      a.server.broadcast({ name: 'z', n: 1 });
      await until(() => views.every((view) => view.now()?.z));
      for (const { gaps } of clients) expect(gaps).toEqual([{ reason: 'restart' }]);
      for (const view of views) expect(view.all().filter(({ x }) => x !== 1)).toEqual([]);
      for (const room of rooms) expect(room.now()).toEqual({ y: 1 });

      const { client } = await join((await startNode(redis, states)).server.url, states);
      await expect.poll(watch(client).now, eventually).toEqual({ x: 1, z: 1 });
      await expect.poll(watch(client.topic('room')).now, eventually).toEqual({ y: 1 });
    },
  );
});

describe.skipIf(!hasRedis)('when Redis has restarted empty twice', () => {
  it('a node that was cut off keeps its states, though another has started in between', async () => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const away = await openLink(link);
    await away.publish({ key: 'x', json: '1' }, { stream: 's', key: 'y', json: '2' });
    expect(await redis.command<number>('PTTL', `${KEY}changed`)).toBeGreaterThan(3_000_000);
    link.goOffline();
    await redis.restart();
    const other = await openLink(redis);
    await other.publish({ key: 'z', json: '3' });
    await redis.restart();
    await until(() => other.snapshots.length === 2);
    link.goOnline();
    await until(() => away.snapshots.length === 2);
    expect(away.states()).toEqual({ x: '1', y: '2', z: '3' });
    expect(away.errors.at(-1)?.message).toMatch(/were merged/);
  });
});

describe.skipIf(!hasRedis)('when Redis comes back from an older snapshot', () => {
  it('no number is used again, so a client that saw the lost messages misses no new one', async () => {
    const redis = await startRedis();
    const a = await startNode(redis, events);
    const proxy = await proxyTo(a.server.url);
    const { messages } = await join(proxy.url, events);
    a.server.broadcast({ n: 0 });
    await until(() => messages.length);
    await redis.command('SAVE');
    for (const n of [1, 2]) a.server.broadcast({ n });
    await until(() => messages.length === 3);
    proxy.goOffline();
    await a.server.close();
    await redis.restart();

    const b = await startNode(redis, events);
    for (const n of [3, 4, 5]) b.server.broadcast({ n });
    proxy.retarget(b.server.url);
    proxy.goOnline();
    await until(() => messages.at(-1)?.n === 5);
    expect(numbers(messages)).toEqual(upTo(6));
  });

  it('a node that saw more tells every client, and puts back only what is not newer', async () => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const a = await startNode(link, states);
    const onA = await join(a.server.url, states);
    for (const name of ['x', 'y', 'z']) a.server.broadcast({ name, n: 1 });
    await until(() => onA.messages.length === 3);
    await redis.command('SAVE');
    const { publisher } = await startPublisher(link, states);
    publisher.retire('z');
    for (const name of ['x', 'y']) publisher.broadcast({ name, n: 2 });
    await publisher.close();
    await until(() => onA.messages.at(-1)?.n === 2);
    link.goOffline();
    await redis.restart();

    const b = await startNode(redis, states);
    const onB = await join(b.server.url, states);
    b.server.broadcast({ name: 'y', n: 3 });
    await until(() => onB.messages.at(-1)?.n === 3);
    link.goOnline();
    await until(() => onA.gaps.length && onB.gaps.length);
    for (const { client } of [onA, onB]) {
      await expect.poll(watch(client).now, eventually).toEqual({ x: 2, y: 3 });
    }
  });
});
