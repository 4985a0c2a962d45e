import { describe, expect, it } from 'vitest';
import { codes, events, join, numbers, proxyTo, states, until, upTo } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { breakable, eventually, KEY, startNode, startPublisher, watch } from './support.js';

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

  it('an event that may have arrived is reported, not repeated, if Redis has forgotten it', async () => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const { publisher, errors } = await startPublisher(link, events);
    const { messages } = await join((await startNode(redis, events)).server.url, events);
    publisher.broadcast({ n: 0 });
    await publisher.flush();
    link.swallow('down');
    publisher.broadcast({ n: 1 });
    await until(() => messages.length === 2);
    await redis.command('FLUSHALL');
    link.cut();
    publisher.broadcast({ n: 2 });
    await until(() => messages.at(-1)?.n === 2);
    expect(numbers(messages)).toEqual([0, 1, 2]);
    expect(codes(errors)).toEqual(['UNAVAILABLE', 'OUTCOME_UNKNOWN']);
  });

  it('a state that may not have arrived is sent again, even if Redis has forgotten it', async () => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const { publisher } = await startPublisher(link, states, { timeout: 1000 });
    link.swallow();
    publisher.broadcast({ name: 'x', n: 1 });
    await redis.command('FLUSHALL');
    await publisher.flush();
    expect(await redis.command('HLEN', `${KEY}states`)).toBe(1);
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

describe.skipIf(!hasRedis)('a node that falls behind the stream', () => {
  it.each([
    ['some', { maxMessages: 2 }, 2],
    ['all', { maxAge: 200 }, 0],
  ])('tells its clients of a gap when %s of it was trimmed', async (_, replay, kept) => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const behind = await startNode(link, events, { replay });
    await startNode(redis, events, { replay });
    const { publisher } = await startPublisher(redis, events);
    const { messages, gaps } = await join(behind.server.url, events);
    link.goOffline();
    for (const n of upTo(5)) {
      publisher.broadcast({ n });
      await publisher.flush();
    }
    await expect.poll(() => redis.command('XLEN', `${KEY}stream`), eventually).toBe(kept);
    link.goOnline();
    await until(() => gaps.length);
    publisher.broadcast({ n: 5 });
    await until(() => messages.at(-1)?.n === 5);
    expect([numbers(messages), gaps]).toEqual([upTo(kept + 1, 5 - kept), [{ reason: 'expired' }]]);
    expect(behind.errors.at(-1)?.message).toMatch(/fell behind/);
  });

  it('brings its clients to the present states', async () => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const { server } = await startNode(link, states);
    const { publisher } = await startPublisher(redis, states);
    const { client, gaps } = await join(server.url, states);
    const view = watch(client);
    for (const name of ['x', 'y']) publisher.broadcast({ name, n: 1 });
    await expect.poll(view.now, eventually).toEqual({ x: 1, y: 1 });
    link.goOffline();
    publisher.retire('x');
    publisher.broadcast({ name: 'y', n: 2 });
    await publisher.flush();
    await redis.command('XTRIM', `${KEY}stream`, 'MAXLEN', 0);
    link.goOnline();
    await expect.poll(view.now, eventually).toEqual({ y: 2 });
    expect(gaps).toEqual([{ reason: 'expired' }]);
  });
});

describe.skipIf(!hasRedis)('when Redis has lost its data', () => {
  it.each(['restart', 'flush'])(
    'by a %s, clients get a gap and never lose a state',
    async (how) => {
      const redis = await startRedis();
      const [a, b] = [await startNode(redis, states), await startNode(redis, states)];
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

  it.each(['stale', 'current'])(
    'old states beat no newer ones, with the %s node back first',
    async (first) => {
      const redis = await startRedis();
      const links = { stale: await breakable(redis), current: await breakable(redis) };
      const stale = await join((await startNode(links.stale, states)).server.url, states);
      const current = await join((await startNode(links.current, states)).server.url, states);
      const views = [watch(stale.client), watch(current.client)];
      const { publisher } = await startPublisher(redis, states);
      const names = ['kept', 'changedBefore', 'retiredBefore', 'changedAfter', 'retiredAfter'];
      for (const name of names) publisher.broadcast({ name, n: 1 });
      await until(() => views.every((view) => view.now()?.retiredAfter));

      links.stale.goOffline();
      publisher.retire('retiredBefore');
      publisher.broadcast({ name: 'changedBefore', n: 2 });
      await until(() => views[1]?.now()?.changedBefore === 2);
      links.current.goOffline();
      await redis.command('FLUSHALL');
      publisher.broadcast({ name: 'changedAfter', n: 3 });
      publisher.retire('retiredAfter');
      await publisher.flush();

      links[first as 'stale'].goOnline();
      await until(() => stale.gaps.length + current.gaps.length);
      for (const link of Object.values(links)) link.goOnline();
      await until(() => stale.gaps.length && current.gaps.length);
      for (const view of views) {
        await expect
          .poll(view.now, eventually)
          .toEqual({ kept: 1, changedBefore: 2, changedAfter: 3 });
      }
      expect(await redis.command('HLEN', `${KEY}states`)).toBe(3);
    },
  );

  it('a client that moves to a node that does not know yet gets no event twice', async () => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const [a, b] = [await startNode(redis, events), await startNode(link, events)];
    const proxy = await proxyTo(a.server.url);
    const { messages } = await join(proxy.url, events);
    link.goOffline();
    await redis.command('FLUSHALL');
    a.server.broadcast({ n: 0 });
    await until(() => messages.length);
    proxy.retarget(b.server.url);
    proxy.cut();
    await until(() => b.server.peers.length);
    a.server.broadcast({ n: 1 });
    link.goOnline();
    await until(() => messages.at(-1)?.n === 1);
    expect(numbers(messages)).toEqual([0, 1]);
  });

  it('a node that is too late to put its states back says so', async () => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const { server, errors } = await startNode(link, states);
    const { messages } = await join(server.url, states);
    const { publisher } = await startPublisher(redis, states);
    publisher.broadcast({ name: 'x', n: 1 });
    await publisher.flush();
    await until(() => messages.length);
    link.goOffline();
    await redis.command('FLUSHALL');
    await startPublisher(redis, states);
    expect(await redis.command<number>('PTTL', `${KEY}changed`)).toBeGreaterThan(0);
    await redis.command('DEL', `${KEY}changed`);
    link.goOnline();
    await until(() => errors.some(({ message }) => /Broadcast them again/.test(message)));
    expect(await redis.command('HLEN', `${KEY}states`)).toBe(0);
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

  it('a publisher whose confirmed messages were lost has clients told', async () => {
    const redis = await startRedis();
    const link = await breakable(redis);
    const { gaps } = await join((await startNode(link, events)).server.url, events);
    const { publisher } = await startPublisher(redis, events);
    await redis.command('SAVE');
    link.goOffline();
    publisher.broadcast({ n: 0 });
    await publisher.flush();
    await redis.restart();
    link.goOnline();
    await expect.poll(() => gaps, eventually).toEqual([{ reason: 'restart' }]);
  });

  it('the events of an earlier epoch are not sent again', async () => {
    const redis = await startRedis();
    const { server } = await startNode(redis, events);
    const { messages, gaps } = await join(server.url, events);
    server.broadcast({ n: 0 });
    await until(() => messages.length);
    await redis.command('SAVE');
    await redis.command('FLUSHDB');
    await until(() => gaps.length === 1);
    await redis.restart();
    await until(() => gaps.length > 1);
    server.broadcast({ n: 1 });
    await until(() => messages.at(-1)?.n === 1);
    expect(numbers(messages)).toEqual([0, 1]);
  });
});
