import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ActorwireError } from 'actorwire';
import { canonicalParams } from '../../src/channel/params.js';
import { codes, events, until, upTo } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { openLink, published, type Publication } from './link.js';
import { breakable, eventually, KEY, oftenBeating, startPublisher } from './support.js';

const hasRedis = findRedis('What Redis stores of streams');
const state = (key: string, n?: number) => ({
  stream: 's',
  topic: '"p"',
  key,
  json: n?.toString(),
});

describe.skipIf(!hasRedis)('publications of streams', () => {
  it('come back whole and in one order with those of toClient, live and in a snapshot', async () => {
    const redis = await startRedis();
    const odd = fc.constantFrom(
      '',
      '-',
      '\t',
      '\n',
      '"',
      '\\',
      '\0',
      '\ud800',
      '%1',
      'é'.repeat(2048),
    );
    const text = fc.oneof(odd, fc.string({ unit: 'binary' }));
    const limit = fc.constantFrom(1000, 1e21, Infinity);
    const common = { topic: text, except: text, json: text.map((value) => JSON.stringify(value)) };
    const history = fc.record({ maxMessages: limit, maxAge: fc.constantFrom(60_000.5, Infinity) });
    const any = fc.oneof(
      fc.record({ ...common, to: text, key: text }, { requiredKeys: ['json'] }),
      fc.record({ ...common, stream: text, key: text }, { requiredKeys: ['stream', 'key'] }),
      fc.record({ ...common, stream: text, history }, { requiredKeys: ['stream', 'json'] }),
    );
    const sent = fc.sample(any, { seed: 15, numRuns: 700 }) as Publication[];
    const [a, b] = [await openLink(redis), await openLink(redis)];
    await a.publish(...sent);
    await until(() => b.entries.length === sent.length);
    expect(b.entries.map(published)).toEqual(sent);

    const late = await openLink(redis);
    expect(late.snapshots[0]?.log.map(published)).toEqual(sent);
    expect(late.snapshots[0]?.retained?.map(({ entry }) => entry)).toEqual(
      b.entries.filter((entry) => entry.history),
    );
    const latest = new Map(
      b.entries
        .filter(({ key, to }) => key !== undefined && to === undefined)
        .map((entry) => [JSON.stringify([entry.stream, entry.topic, entry.key]), entry]),
    );
    expect(late.snapshots[0]?.states).toEqual(
      b.entries
        .filter((entry) => entry.json && [...latest.values()].includes(entry))
        .map((entry) => ({ ...entry, except: undefined })),
    );
    expect([a.errors, b.errors, late.errors]).toEqual([[], [], []]);
  });

  it('count under maxKeys with the states of toClient, and cost no event beside them', async () => {
    const { publish, entries, errors } = await openLink(await startRedis(), { maxKeys: 2 });
    await publish({ key: 'a', json: '0' }, state('', 1), state('b', 2), {
      json: '3',
      except: 'ann',
    });
    await publish(state(''), { key: 'c', json: '4' }, { key: 'd', json: '5' });
    expect(entries.map(({ json, except }) => except ?? json)).toEqual([
      '0',
      '1',
      'ann',
      undefined,
      '4',
    ]);
    expect(codes(errors)).toEqual(['OVERLOADED', 'OVERLOADED']);
  });

  it('have their watchers listed apart from a topic of the same name', async () => {
    const redis = await startRedis();
    const [a, b] = [await openLink(redis), await openLink(redis)];
    const peer = { id: 'ann', identity: { role: 'x\ty' }, isPresent: true };
    const places = [
      { topic: 'p' },
      { stream: 's\t', topic: 'p' },
      { stream: '', topic: undefined },
    ];
    for (const place of places) a.link.presenceChanged({ ...peer, ...place });
    await until(() => b.presence.length === 3);
    const all = places.map((place) => ({ ...peer, ...place }));
    expect(b.presence).toEqual(expect.arrayContaining(all));
    expect((await openLink(redis)).presence).toEqual(expect.arrayContaining(all));
    a.link.presenceChanged({ ...peer, stream: 's\t', topic: 'p', isPresent: false });
    await until(() => b.presence.length === 4);
    expect(b.presence[3]).toMatchObject({ stream: 's\t', topic: 'p', isPresent: false });
  });
});

describe.skipIf(!hasRedis)('the states of streams', () => {
  it('are not set back by a node that knows less than the snapshot that Redis restarts from', async () => {
    const redis = await startRedis();
    const way = await breakable(redis);
    const [stale, current] = [await openLink(way), await openLink(redis)];
    await stale.publish(state('x', 1));
    way.goOffline();
    await current.publish(state('x', 2));
    await current.link.close(1000);
    await redis.command('SAVE');
    // A publisher begins the new epoch, since it has seen a lost message, and puts nothing back.
    const { publisher } = await startPublisher(redis, events);
    publisher.broadcast({ n: 0 });
    await publisher.flush();
    await redis.restart();
    publisher.broadcast({ n: 1 });
    await publisher.flush().catch(() => {});
    way.goOnline();
    await until(() => stale.snapshots.length === 2);
    expect(stale.states()).toEqual({ x: '2' });
  });
});

describe.skipIf(!hasRedis)('a state that a node cannot read', () => {
  const check = ({ json }: Publication) => {
    if (json === '2') throw new ActorwireError('INVALID', 'Too new.');
  };

  it('is named by its stream alone, if that has no params and one state', async () => {
    const redis = await startRedis();
    const { errors } = await openLink(redis, { check });
    const writer = await openLink(redis);
    await writer.publish({ stream: 's', topic: canonicalParams(undefined), key: '', json: '2' });
    await until(() => errors.length);
    expect(errors[0]?.message).toContain('no value for the state of the stream "s".');
  });

  it('reaches it as unreadable, is named, and is put back as it was', async () => {
    const redis = await startRedis();
    const early = await openLink(redis, { check });
    const writer = await openLink(redis);
    await writer.publish(state('x', 1), state('x', 2), { topic: 'hall', key: 'y', json: '2' });
    await writer.link.close(1000);
    await until(() => early.entries.length === 3);
    const expected = [
      { stream: 's', topic: '"p"', key: 'x', unreadable: '2' },
      { topic: 'hall', key: 'y', unreadable: '2' },
    ];
    expect(early.entries.slice(1).map(published)).toEqual(expected);
    await early.link.close(1000);

    await redis.command('XTRIM', `${KEY}stream`, 'MAXLEN', 0);
    const late = await openLink(redis, { check }, oftenBeating);
    expect(late.snapshots[0]?.states.map(published)).toEqual(expected);
    await until(() => late.errors.length);
    for (const { errors } of [early, late]) {
      expect(errors[0]?.message).toContain('the key "x" in ""p"" of the stream "s"');
      expect(errors[0]?.message).toContain('the key "y" in "hall"');
    }

    await redis.command('FLUSHALL');
    await until(() => late.snapshots.length === 2);
    expect((await openLink(redis)).states()).toEqual({ x: '2', y: '2' });
  });
});

describe.skipIf(!hasRedis)('history', () => {
  const event = (topic: string, n: number, limits = {}) => ({
    stream: 'speed',
    topic,
    json: String(n),
    history: { maxMessages: Infinity, maxAge: Infinity, ...limits },
  });
  const historyKeys = ['history', 'historyIndex', 'historyExpiry'].map((name) => KEY + name);

  it('keeps the last of each params beyond the replay limit, and outlives every node', async () => {
    const redis = await startRedis();
    const replay = { maxMessages: 1, maxBytes: 1000, maxAge: 1 };
    const first = await openLink(redis, { replay }, oftenBeating);
    await first.publish(event('a', 0, { maxMessages: 3 }));
    await first.publish(...upTo(600, 1).map((n) => event('b', n, { maxMessages: 2 })));
    await first.publish({ ...event('a', 601), stream: 'other' }, { stream: 'speed', json: '602' });
    await expect.poll(() => redis.command('XLEN', `${KEY}stream`), eventually).toBe(0);
    await first.link.close(1000);
    const { retained, snapshots } = await openLink(redis);
    expect(retained()).toEqual(['0', '599', '600', '601']);
    expect(snapshots[0]?.retained?.[0]?.age).toBeGreaterThanOrEqual(1000);
  });

  it('is deleted once it expires, with all that is older in it, though no one writes again', async () => {
    const redis = await startRedis();
    const { publish } = await openLink(redis, {}, oftenBeating);
    await publish(event('a', 0), event('a', 1, { maxAge: 50 }), event('b', 2, { maxAge: 50 }));
    await expect.poll(() => redis.command('EXISTS', ...historyKeys), eventually).toBe(0);
    expect(await redis.command('HGET', `${KEY}meta`, 'historyBytes')).toBe('0');
  });

  it('stays within maxHistoryBytes over all params, by dropping the oldest', async () => {
    const redis = await startRedis();
    const limits = { maxHistoryBytes: 2000 };
    const { publish } = await openLink(redis, limits);
    await publish(...upTo(100, 100).map((n) => event(`p${n}`, n, { maxAge: 60_000 })));
    const records = await redis.command<string[]>('ZRANGE', `${KEY}history`, 0, -1);
    const count = Math.floor(2000 / records[0]!.length);
    expect((await openLink(redis, limits)).retained()).toEqual(
      upTo(count, 200 - count).map(String),
    );
    for (const key of historyKeys) expect(await redis.command('ZCARD', key)).toBe(count);
  });

  it('survives a restart that loses nothing, and begins afresh after one that loses events', async () => {
    const redis = await startRedis();
    const { publish, snapshots } = await openLink(redis);
    await publish(event('a', 0, { maxMessages: 2 }));
    await redis.command('SAVE');
    await redis.restart();
    for (const n of [1, 2]) await publish(event('a', n, { maxMessages: 2 }));
    const second = await openLink(redis);
    expect(second.retained()).toEqual(['1', '2']);
    await second.link.close(1000);
    await redis.command('SAVE');
    await publish(event('a', 3));
    await redis.restart();
    await until(() => snapshots.length === 2);
    await publish(event('a', 4));
    expect((await openLink(redis)).retained()).toEqual(['4']);
  });

  it('passes over a damaged record, and reports it', async () => {
    const redis = await startRedis();
    await (await openLink(redis)).publish(event('a', 0));
    await redis.command('ZADD', `${KEY}history`, 0, 'junk');
    const { retained, errors } = await openLink(redis, {}, oftenBeating);
    expect(retained()).toEqual(['0']);
    await expect.poll(() => codes(errors), eventually).toEqual(['INVALID']);
  });
});

describe.skipIf(!hasRedis)('a link', () => {
  it('counts what Redis has confirmed until it has been read', async () => {
    const redis = await startRedis();
    const { link, publish, errors } = await openLink(redis);
    await redis.command('ACL', 'SETUSER', 'default', '-xread');
    await until(() => errors.length);
    const flushed = publish({ json: '1' }, { json: '2' });
    await expect.poll(() => redis.command('XLEN', `${KEY}stream`), eventually).toBe(1);
    expect(link.unflushed).toBe(2);
    await redis.command('ACL', 'SETUSER', 'default', '+xread');
    await flushed;
    expect(link.unflushed).toBe(0);
  });
});
