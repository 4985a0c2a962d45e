import { Subject } from 'rxjs';
import { describe, expect, it } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import { codes, join, nextTurn, numbers, proxyTo, record, tap } from '../support/channel.js';
import { until, upTo, watchLive } from '../support/channel.js';
import { acme, allOpen, fleet, Vehicle } from '../support/fleet.js';
import { findRedis, startRedis } from '../support/redis.js';
import { seededRandom } from '../support/seeded-random.js';
import {
  breakable,
  eventually,
  KEY,
  oftenBeating,
  startNode,
  startPublisher,
  watch,
} from './support.js';

const hasRedis = findRedis('Streams over Redis');
const pad = 'a long text that does not change';

async function twoNodes(options = {}) {
  const redis = await startRedis();
  const [a, b] = [await startNode(redis, fleet, options), await startNode(redis, fleet, options)];
  return { redis, a: a.server, b: b.server, errors: () => [...a.errors, ...b.errors] };
}

/** A client whose link a test can cut, and lead to another node. */
async function roaming(url: string, options = {}) {
  const proxy = await proxyTo(url);
  const joined = await join(proxy.url, fleet, options);
  const moveTo = (node: { url: string }) => {
    proxy.retarget(node.url);
    proxy.goOnline();
  };
  const leave = () => {
    proxy.goOffline();
    return until(() => joined.client.state !== 'open');
  };
  return { ...joined, leave, moveTo };
}

describe.skipIf(!hasRedis)('a client that passes a node that is behind', () => {
  it('gets the history that this node lacked, from the next', async () => {
    const redis = await startRedis();
    const way = await breakable(redis);
    const [{ server: ahead }, { server: behind }] = [
      await startNode(redis, fleet),
      await startNode(way, fleet),
    ];
    const { client, leave, moveTo } = await roaming(ahead.url);
    const visit = async (node: { url: string }) => {
      await leave();
      moveTo(node);
      await until(() => client.state === 'open');
    };
    const notices = await watchLive(client.stream('notices'));
    way.stall();
    ahead.stream('speed', 'a').broadcast(1);
    ahead.stream('notices').broadcast('later');
    await until(() => notices.values.length);
    await visit(behind);
    const speed = await watchLive(client.stream('speed', 'a'));
    await visit(ahead);
    ahead.stream('speed', 'a').broadcast(2);

    await until(() => speed.values.includes(2));
    way.release();
    expect([speed.values, speed.gaps]).toEqual([[1, 2], []]);
  });
});

describe.skipIf(!hasRedis)('streams on several nodes', () => {
  it('have no hole in a history that only some publishers know of yet', async () => {
    const redis = await startRedis();
    const speed = defineStream({ params: z.string(), event: z.number() });
    const { publisher: older } = await startPublisher(redis, defineChannel({ streams: { speed } }));
    const { publisher: newer } = await startPublisher(redis, fleet);
    for (const [n, publisher] of [newer, older, newer, older].entries()) {
      publisher.stream('speed', 'a').broadcast(n);
      await publisher.flush();
    }
    const { server } = await startNode(redis, fleet);
    const watched = await watchLive((await join(server.url, fleet)).client.stream('speed', 'a'));
    server.stream('speed', 'a').broadcast(4);

    await until(() => watched.values.includes(4));
    expect(watched.values).toEqual(upTo(5));
  });

  it('reach every client in one order, whoever publishes', async () => {
    const { redis, a, b, errors } = await twoNodes();
    const { publisher } = await startPublisher(redis, fleet);
    const orders: number[][] = [];
    for (const node of [a, b]) {
      const { client } = await join(node.url, fleet);
      const order: number[] = [];
      const streams = [client.stream('vehicles', acme), client.stream('alarms', acme)] as const;
      streams[0].subscribe(({ n }) => order.push(n));
      streams[1].subscribe(({ n }) => order.push(n));
      await Promise.all([watchLive(streams[0]), watchLive(streams[1])]);
      orders.push(order);
    }
    for (const n of upTo(20).map((round) => round * 4)) {
      a.stream('alarms', acme).broadcast({ n });
      b.stream('vehicles', { region: 'eu', ...acme }).broadcast({ id: `v${n}`, n: n + 1 });
      publisher.stream('vehicles', acme).broadcast({ id: `w${n}`, n: n + 2 });
      publisher.stream('alarms', acme).broadcast({ n: n + 3 });
      publisher.stream('alarms', { tenant: 'other' }).broadcast({ n: -1 });
      await nextTurn();
    }
    await until(() => orders.every((order) => order.length >= 80));
    expect(orders[0]).toEqual(orders[1]);
    expect([orders[0]?.toSorted((x, y) => x - y), errors()]).toEqual([upTo(80), []]);
  });

  it('are typed and validated in a publisher', async () => {
    const { publisher } = await startPublisher(await startRedis(), fleet);
    const invalid = expect.objectContaining({ code: 'INVALID' });
    // @ts-expect-error The channel has no such stream.
    expect(() => publisher.stream('trains')).toThrow(invalid);
    // @ts-expect-error The params are a string.
    expect(() => publisher.stream('speed', 1)).toThrow(invalid);
    // @ts-expect-error The event is a number.
    expect(() => publisher.stream('speed', 'v1').broadcast('fast')).toThrow(invalid);
    // @ts-expect-error Events have no keys.
    expect(() => publisher.stream('notices').retire('x')).toThrow(invalid);
    const notices = publisher.stream('notices');
    await publisher.close();
    expect(() => notices.broadcast('late')).toThrow(expect.objectContaining({ code: 'CLOSED' }));
  });

  it('resume on another node with what was missed, and go on with changes', async () => {
    const { redis, a } = await twoNodes();
    const [vehicles, alarms] = [a.stream('vehicles', acme), a.stream('alarms', acme)];
    for (const id of ['same', 'moved', 'sold']) vehicles.broadcast({ id, n: 0, pad });
    a.stream('speed', 'v1').broadcast(0);
    const wire = tap();
    const tab = await roaming(a.url, wire);
    const view = watch(tab.client.stream('vehicles', acme));
    const events = await watchLive(tab.client.stream('alarms', acme));
    const speeds = await watchLive(tab.client.stream('speed', 'v1'));
    await until(() => speeds.values.length && view.now()?.sold === 0);
    await tab.leave();
    vehicles.broadcast({ id: 'moved', n: 1, pad });
    vehicles.retire('sold');
    for (const n of upTo(3)) alarms.broadcast({ n });
    a.stream('speed', 'v1').broadcast(1);
    await a.close();

    const { server: late } = await startNode(redis, fleet);
    tab.moveTo(late);
    await expect.poll(view.now, eventually).toEqual({ same: 0, moved: 1 });
    await until(() => events.values.length >= 3 && speeds.values.length >= 2);
    await events.is('live');
    // The first update of a key after a resume may be whole. The second must be a change.
    for (const n of [2, 3]) {
      wire.messages.length = 0;
      for (const id of ['same', 'moved']) late.stream('vehicles', acme).broadcast({ id, n, pad });
      await expect.poll(view.now, eventually).toEqual({ same: n, moved: n });
    }
    expect(wire.messages.map(({ text }) => text).join()).not.toContain(pad);
    expect([numbers(events.values), speeds.values]).toEqual([upTo(3), [0, 1]]);
    expect([tab.gaps, events.gaps, speeds.gaps]).toEqual([[], [], []]);
  });

  it('give a client from a faster node nothing twice, and no change against an older value', async () => {
    const { redis, a } = await twoNodes();
    const way = await breakable(redis);
    const { server: slow } = await startNode(way, fleet);
    const tab = await roaming(a.url);
    const one = await watchLive(tab.client.stream('vehicle', 'v1'));
    const speeds = await watchLive(tab.client.stream('speed', 'v1'));
    const send = (n: number) => {
      a.stream('vehicle', 'v1').broadcast({ id: n < 2 ? 'before' : 'after', n, pad });
      a.stream('speed', 'v1').broadcast(n);
      return n;
    };
    send(0);
    const onSlow = await watchLive((await join(slow.url, fleet)).client.stream('speed', 'v1'));
    await until(() => onSlow.values.length);
    way.stall('down');
    [1, 2].forEach(send);
    await until(() => speeds.values.length === 3);
    await tab.leave();
    tab.moveTo(slow);
    await until(() => slow.peers.length === 2);
    send(3);
    way.release();
    await until(() => speeds.values.at(-1) === 3 && one.values.at(-1)?.n === 3);
    expect([speeds.values, speeds.gaps]).toEqual([upTo(4), []]);
    expect(numbers(one.values)).toEqual(numbers(one.values).toSorted());
    expect(one.values.at(-1)).toEqual({ id: 'after', n: 3, pad });
  });

  it('give a newcomer the states and the history after every node and the replay log have gone', async () => {
    const redis = await startRedis();
    const options = { replay: { maxAge: 50 } };
    const first = await startNode(redis, fleet, options, oftenBeating);
    const { publisher } = await startPublisher(redis, fleet);
    for (const n of upTo(9)) publisher.stream('speed', 'v1').broadcast(n);
    for (const id of ['v1', 'v2']) {
      publisher.stream('vehicles', acme).broadcast({ id, n: 1 });
      publisher.stream('vehicle', id).broadcast({ id, n: 2 });
    }
    publisher.stream('vehicles', acme).retire('v2');
    publisher.stream('vehicle', 'v2').retire();
    await publisher.close();
    await expect.poll(() => redis.command('XLEN', `${KEY}stream`), eventually).toBe(0);
    await first.server.close();

    const { server, errors } = await startNode(redis, fleet, options);
    const { client } = await join(server.url, fleet);
    expect((await watchLive(client.stream('vehicles', acme))).values).toEqual([{ id: 'v1', n: 1 }]);
    expect((await watchLive(client.stream('vehicle', 'v1'))).values).toEqual([{ id: 'v1', n: 2 }]);
    expect((await watchLive(client.stream('vehicle', 'v2'))).values).toEqual([]);
    const speeds = await watchLive(client.stream('speed', 'v1'));
    server.stream('speed', 'v1').broadcast(9);
    await until(() => speeds.values.at(-1) === 9);
    expect([speeds.values, speeds.gaps, errors]).toEqual([upTo(6, 4), [], []]);
  });

  it.each([1, 2, 3])(
    'end equal to the server through random moves and cuts, seed %i',
    async (seed) => {
      const random = seededRandom(seed);
      const pick = <T>(list: readonly T[]) => list[Math.floor(random() * list.length)]!;
      const redis = await startRedis();
      const ways = [await breakable(redis), await breakable(redis)];
      const nodes = await Promise.all(
        ways.map(async (way) => (await startNode(way, fleet)).server),
      );
      const { publisher } = await startPublisher(redis, fleet);
      const tab = await roaming(nodes[0]!.url);
      const list = tab.client.stream('vehicles', acme);
      const maps = record(list.latest$);
      const alarms = await watchLive(tab.client.stream('alarms', acme));
      const speeds = await watchLive(tab.client.stream('speed', 'v1'));
      const expected = new Map<string, z.output<typeof Vehicle>>();
      for (const n of upTo(200)) {
        const id = pick(['a', 'b', 'c', 'd']);
        if (random() < 0.15) {
          expected.delete(id);
          publisher.stream('vehicles', acme).retire(id);
        } else {
          expected.set(id, { id, n: pick([1, 2]), pad: pick([pad, pad, `${pad}!`]) });
          publisher.stream('vehicles', acme).broadcast(expected.get(id)!);
        }
        publisher.stream('alarms', acme).broadcast({ n });
        publisher.stream('speed', 'v1').broadcast(n);
        await publisher.flush();
        if (random() < 0.1) pick(ways)[pick(['cut', 'stall', 'release'] as const)]();
        if (random() < 0.1) {
          await tab.reaches('open');
          await tab.leave();
          tab.moveTo(pick(nodes));
        }
      }
      for (const way of ways) way.release();
      await until(() => alarms.values.at(-1)?.n === 199 && speeds.values.at(-1) === 199);
      await expect.poll(() => maps.at(-1), eventually).toEqual(expected);
      expect([numbers(alarms.values), speeds.values]).toEqual([upTo(200), upTo(200)]);
      expect([alarms.gaps, speeds.gaps]).toEqual([[], []]);
    },
  );

  it('leave a peer out on another node, also in a replay on a third', async () => {
    const { redis, a, b } = await twoNodes();
    const tab = await roaming(b.url);
    const [except] = b.peers;
    const left = await watchLive(tab.client.stream('notices'));
    const other = await watchLive((await join(b.url, fleet)).client.stream('notices'));
    const send = (text: string) => {
      a.stream('notices').broadcast(`not ${text}`, { except });
      a.stream('notices').broadcast(text);
    };
    send('live');
    await until(() => left.values.length);
    await tab.leave();
    send('replayed');
    await until(() => other.values.length === 4);
    tab.moveTo((await startNode(redis, fleet)).server);
    await until(() => left.values.includes('replayed'));
    expect([left.values, left.gaps]).toEqual([['live', 'replayed'], []]);
  });

  it('list their watchers on every node, as they come and go', async () => {
    const { a, b } = await twoNodes();
    const lists = record(a.stream('speed', 'v1').presence());
    const { client } = await join(b.url, fleet);
    await watchLive(client.stream('speed', 'v2'));
    const speeds = await watchLive(client.stream('speed', 'v1'));
    await until(() => lists.at(-1)?.length);
    expect(record(a.presence('"v1"'))).toEqual([[]]);
    speeds.stop();
    await until(() => lists.length === 3);
    expect(lists.map((list) => list.map(({ id }) => id))).toEqual([[], [b.peers[0]?.id], []]);
  });

  it('keep their states when Redis is flushed, even by a node whose contract lacks them', async () => {
    const redis = await startRedis();
    const older = defineChannel({ streams: { notices: defineStream({ event: z.string() }) } });
    const { server, errors } = await startNode(redis, older, {}, oftenBeating);
    const notices = await watchLive((await join(server.url, older)).client.stream('notices'));
    const { publisher } = await startPublisher(redis, fleet);
    publisher.stream('vehicles', acme).broadcast({ id: 'v1', n: 1 });
    publisher.stream('speed', 'v1').broadcast(1);
    publisher.stream('notices').broadcast('sent');
    await until(() => notices.values.length);
    expect([errors, notices.gaps]).toEqual([[], []]);
    await redis.command('FLUSHALL');
    await until(() => notices.gaps.length);
    const { client } = await join((await startNode(redis, fleet)).server.url, fleet);
    expect((await watchLive(client.stream('vehicles', acme))).values).toEqual([{ id: 'v1', n: 1 }]);
  });

  it('show no value that a node cannot read, and heal on a node that can', async () => {
    const redis = await startRedis();
    const state = Vehicle.extend({ n: z.number().max(1) });
    const { params } = fleet.streams!.vehicles;
    const strict = defineChannel({
      streams: { vehicles: defineStream({ params: params!, state, key: ({ id }) => id }) },
    });
    const [old, { server }] = [await startNode(redis, strict), await startNode(redis, fleet)];
    const tab = await roaming(old.server.url);
    const stream = tab.client.stream('vehicles', acme);
    const [view, { gaps }] = [watch(stream), await watchLive(stream)];
    server.stream('vehicles', acme).broadcast({ id: 'v1', n: 1, pad });
    await expect.poll(view.now, eventually).toEqual({ v1: 1 });
    server.stream('vehicles', acme).broadcast({ id: 'v1', n: 2, pad });
    await expect.poll(view.now, eventually).toEqual({});
    expect([gaps, codes(old.errors)]).toEqual([['invalid'], ['INVALID']]);
    expect(old.errors[0]?.message).toContain('the key "v1"');
    await tab.leave();
    tab.moveTo(server);
    await expect.poll(view.now, eventually).toEqual({ v1: 2 });
  });

  it('keep the values of a source out of Redis, and start it on the node that a client moves to', async () => {
    const redis = await startRedis();
    const sources = [0, 1].map(() => new Subject<z.output<typeof Vehicle>>());
    const start = (i: number) =>
      startNode(redis, fleet, { streams: { vehicle: { source: () => sources[i]! } } });
    const nodes = [await start(0), await start(1)];
    const tab = await roaming(nodes[0]!.server.url);
    const values = record(tab.client.stream('vehicle', 'v1'));
    for (const [n, source] of sources.entries()) {
      tab.moveTo(nodes[n]!.server);
      await until(() => source.observed);
      source.next({ id: 'v1', n });
      await until(() => values.length > n);
      await tab.leave();
    }
    expect(numbers(values)).toEqual([0, 1]);
    expect(await redis.command('EXISTS', `${KEY}stream`, `${KEY}streamStates`)).toBe(0);
  });
});

describe.skipIf(!hasRedis)('recheck and revoke on another node', () => {
  async function setUp() {
    const redis = await startRedis();
    const way = await breakable(redis);
    const rights = { alarms: true };
    const options = {
      authenticate: () => ({ user: 'bob' }),
      identityKey: () => 'bob',
      streams: { ...allOpen, alarms: { allow: () => nextTurn().then(() => rights.alarms) } },
    };
    const { server: a } = await startNode(redis, fleet, options, { timeout: 1000 });
    const { server: b } = await startNode(way, fleet, options);
    const { client, errors } = await join(b.url, fleet);
    const alarms = await watchLive(client.stream('alarms', acme));
    const notices = await watchLive(client.stream('notices'));
    const publish = () => {
      a.stream('alarms', acme).broadcast({ n: 1 });
      a.stream('notices').broadcast('later');
    };
    return { a, way, rights, client, errors, alarms, notices, publish };
  }

  it('a node that starts after a revoke refuses a client that was away, but not a later login', async () => {
    const redis = await startRedis();
    const options = { authenticate: () => 'bob', identityKey: () => 'bob', streams: allOpen };
    const { server: old } = await startNode(redis, fleet, options);
    const revoked = await roaming(old.url);
    await revoked.leave();
    await until(() => old.peers.length === 0);
    await old.revoke('bob');
    const { server: fresh } = await startNode(redis, fleet, options);
    const later = await roaming(old.url);
    await later.leave();
    for (const tab of [revoked, later]) tab.moveTo(fresh);

    await until(() => revoked.client.state === 'closed' && later.client.state === 'open');
    expect(revoked.client.closeReason).toMatchObject({ code: 'UNAUTHORIZED' });
  });

  it('revoke ends the client, which gets nothing that is published later', async () => {
    const { a, client, errors, alarms, notices, publish } = await setUp();
    await a.revoke('bob');
    publish();
    await until(() => client.state === 'closed');
    expect([alarms.values, notices.values, codes(errors)]).toEqual([[], [], ['UNAUTHORIZED']]);
  });

  it.each(['up', 'cut off'])(
    'recheck fails just what is withdrawn, on a node that is %s',
    async (how) => {
      const { a, way, rights, alarms, notices, publish } = await setUp();
      rights.alarms = false;
      if (how === 'cut off') way.goOffline();
      const outcome = await a.recheck('bob').catch(({ code }) => code);
      expect(outcome).toBe(how === 'up' ? undefined : 'UNAVAILABLE');
      publish();
      way.goOnline();
      await until(() => notices.values.length && alarms.failures.length);
      expect([alarms.values, codes(alarms.failures)]).toEqual([[], ['UNAUTHORIZED']]);
    },
  );
});
