/* Holds the placement in memory to what the scripts do in a real Redis. */
import { describe, expect, onTestFinished, test } from 'vitest';
import type {
  Member,
  PlacementDriver,
  Predecessor,
} from '../../../src/cluster/placement/driver.js';
import { redisPlacementDriver } from '../../../src/redis/entities/placement.js';
import { connectionSettingsOf } from '../../../src/redis/options.js';
import { eventually } from '../../entities/support.js';
import { findRedis, startRedis } from '../../support/redis.js';
import { memoryPlacementDriver } from './placement-driver.js';
import { PlacementServer, type PlacementSnapshot } from './placement-server.js';
import { instantNetwork } from './placement-support.js';

interface Server {
  driver: PlacementDriver;
  save(): unknown;
  stop(): unknown;
  /** Starts with what was last saved. */
  start(): unknown;
  flush(): unknown;
}

function inMemory(): Server {
  const server = new PlacementServer(Date.now);
  let saved: PlacementSnapshot | undefined;
  return {
    driver: memoryPlacementDriver(server, instantNetwork().dial),
    save: () => (saved = server.snapshot()),
    stop: () => server.stop(),
    start: () => server.start(saved),
    flush: () => server.flush(),
  };
}

async function inRedis(): Promise<Server> {
  const redis = await startRedis();
  return {
    driver: redisPlacementDriver(connectionSettingsOf({ url: redis.url })),
    save: () => redis.command('SAVE'),
    stop: redis.kill,
    start: redis.start,
    flush: () => redis.command('FLUSHALL'),
  };
}

const [A, B, C] = ['1.1.a', '1.1.b', '1.1.c'];

async function join(
  { driver }: Server,
  node: string,
  { predecessor, ...options }: Partial<Member> & { predecessor?: Predecessor } = {},
) {
  const closing = new AbortController();
  const close = () => closing.abort(new Error('closed'));
  onTestFinished(close);
  const messages: string[] = [];
  const received = (text: string) => void messages.push(text);
  const member = {
    name: 'n',
    node,
    leaseTimeout: 60_000,
    rememberFor: 60_000,
    received,
    ...options,
  };
  const connection = await driver.connect(member, closing.signal);
  const joined = await connection.join(predecessor);
  const inherits = async (...ids: string[]) =>
    (await connection.claim(ids, 't')).map(({ isInherited }) => isInherited);
  return Object.assign(connection, { joined, messages, close, inherits });
}

function conformance(open: () => Server | Promise<Server>) {
  test('an entity belongs to the first live node of its name that claims it', async () => {
    const server = await open();
    const [a, b] = [await join(server, A), await join(server, B)];
    const other = await join(server, C, { name: 'other' });
    expect([[...b.joined.live].sort(), other.joined.live]).toEqual([[A, B], [C]]);
    await a.claim(['x', '\ud800'], '1');
    await b.release(['x']);
    await b.abandon(['x']);
    expect(await b.claim(['x', '\ud801'], '2')).toEqual([
      { node: A, token: '1', isInherited: false },
      { node: B, token: '2', isInherited: false },
    ]);
    expect(await other.claim(['x'], '3')).toMatchObject([{ node: C }]);
    expect(await a.claim(['x'], '4')).toEqual([{ node: A, token: '4', isInherited: false }]);
    void a.release(['x']);
    await a.leave();
    expect(await b.renew()).toMatchObject({ live: [B], isSweepDue: false });
    expect(await b.claim(['x'], '5')).toEqual([{ node: B, token: '5', isInherited: false }]);
  });

  test('an entity that is released to a live heir is offered to it, until it claims it', async () => {
    const server = await open();
    const [a, b] = [await join(server, A), await join(server, B)];
    await a.claim(['x', 'y'], '1');
    await a.release(['x'], B);
    await a.release(['y'], C);
    expect(await a.claim(['x', 'y'], '2')).toEqual([
      { node: B, token: '-', isInherited: false },
      { node: A, token: '2', isInherited: false },
    ]);
    expect(await b.claim(['x'], '3')).toEqual([{ node: B, token: '3', isInherited: false }]);
  });

  test('a lease that has run out is over for good', async () => {
    const server = await open();
    const [a, b] = [await join(server, A), await join(server, B, { leaseTimeout: 20 })];
    await eventually(async () =>
      expect(await a.renew()).toMatchObject({ live: [A], isSweepDue: true }),
    );
    await expect(b.renew()).rejects.toThrow('has run out');
    await expect(b.claim(['x'], 't')).rejects.toThrow('has run out');
    expect(await a.renew()).toMatchObject({ live: [A], isSweepDue: false });
  });

  test('what was never released is inherited, swept or not, until it is released', async () => {
    const server = await open();
    const [a, b] = [await join(server, A), await join(server, B)];
    await a.claim(['early', 'swept', 'released', 'abandoned'], 't');
    await a.release(['released']);
    await a.abandon(['abandoned']);
    expect(await b.inherits('released', 'abandoned')).toEqual([false, true]);
    await a.leave();
    expect(await b.inherits('early')).toEqual([true]);
    expect(await b.sweep(undefined)).toBeUndefined();
    expect(await b.inherits('swept', 'early', 'released')).toEqual([true, true, false]);
    await b.release(['early']);
    expect(await b.inherits('early')).toEqual([false]);
  });

  test('what was never released is forgotten by the sweep that is due once its time is up', async () => {
    const server = await open();
    const [a, b] = [await join(server, A), await join(server, B, { rememberFor: 20 })];
    await a.claim(['x'], 't');
    await a.leave();
    await b.sweep(undefined);
    await eventually(async () => expect(await b.renew()).toMatchObject({ isSweepDue: true }));
    await b.sweep(undefined);
    expect(await b.renew()).toMatchObject({ isSweepDue: false });
    expect(await b.inherits('x')).toEqual([false]);
  });

  test('a node that joins again ends its earlier lease', async () => {
    const server = await open();
    const a = await join(server, A);
    await a.claim(['x'], 't');
    const b = await join(server, B, { predecessor: { node: A, epoch: a.joined.epoch } });
    expect(b.joined).toEqual({ live: [B], epoch: a.joined.epoch, isSweepDue: true });
    expect(await b.inherits('x', 'new')).toEqual([true, false]);
  });

  test('every claim is inherited once a node has seen that the data is gone', async () => {
    const server = await open();
    const a = await join(server, A);
    await server.flush();
    await expect(a.renew()).rejects.toThrow('has run out');
    const newcomer = await join(server, C);
    await join(server, B, { predecessor: { node: A, epoch: a.joined.epoch } });
    expect(await newcomer.inherits('x')).toEqual([true]);
  });

  test('every claim is inherited after a restart from a snapshot', async () => {
    const server = await open();
    const a = await join(server, A);
    await server.save();
    await server.stop();
    expect(a.explain(await a.ended).code).toBe('UNAVAILABLE');
    await expect(a.renew()).rejects.toThrow();
    await expect(join(server, B)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    await server.start();
    const b = await join(server, B);
    expect([...b.joined.live].sort()).toEqual([A, B]);
    expect(b.joined.epoch).not.toBe(a.joined.epoch);
    expect(await b.inherits('x')).toEqual([true]);
  });

  test('every claim is inherited beside a node with no revision, and for a while after', async () => {
    const server = await open();
    const a = await join(server, A, { rememberFor: 20 });
    const old = await join(server, '1.old', { rememberFor: 0 });
    expect(await a.inherits('x')).toEqual([true]);
    await old.leave();
    let n = 0;
    await eventually(async () => expect(await a.inherits(`${n++}`)).toEqual([false]));
    await expect(join(server, '2.1.later')).rejects.toThrow('cannot talk to');
  });

  test('messages arrive in order for as long as their node listens', async () => {
    const server = await open();
    const [a, b, c] = [await join(server, A), await join(server, B), await join(server, C)];
    expect(await Promise.all([a.send(B, '1'), a.send(B, '汉')])).toEqual([true, true]);
    await b.catchUp();
    expect(b.messages).toEqual(['1', '汉']);
    await a.send(B, 'last');
    await b.stopListening();
    expect([await a.send(B, 'lost'), await b.send(A, 'answer')]).toEqual([false, true]);
    expect(b.messages).toEqual(['1', '汉', 'last']);
    c.close();
    await c.ended;
    await eventually(async () => expect(await a.send(C, 'lost')).toBe(false));
  });
}

describe('placement in memory', () => conformance(inMemory));
describe.skipIf(!findRedis('Conformance of placement'))('placement in Redis', () =>
  conformance(inRedis),
);
