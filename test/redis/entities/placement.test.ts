import { ActorwireError } from 'actorwire';
import { memoryStore, type EntityOptions } from 'actorwire/entities';
import { redisPlacement, redisStore } from 'actorwire/redis';
import { createClient } from 'redis';
import { NEVER, of } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import * as z from 'zod';
import { Account, type AccountState } from '../../entities/fixtures/account.js';
import {
  collect,
  deferred,
  eventually,
  faultyStore,
  openAccounts,
  outcomes,
  savedState,
  settle,
  upTo,
} from '../../entities/support.js';
import { testTelemetry } from '../../otel/support.js';
import { findRedis, startRedis, type TestRedis } from '../../support/redis.js';
import { describeWithRelease } from '../../support/release.js';
import { startProxy } from '../../support/tcp-proxy.js';

const NODES = '{actorwire}:placement:"account":nodes';
const OWNERS = '{actorwire}:placement:"account":owners';

/** A function cannot cross between nodes, so a test puts its handler here and names it. */
const handlers: Record<string, (self: Placed) => unknown> = {};

class Placed extends Account {
  constructor(readonly node: string) {
    super();
  }
  where() {
    return this.node;
  }
  echo(value: unknown) {
    return [value];
  }
  perform(handler: string) {
    return handlers[handler]?.(this);
  }
  signal() {
    return this.ctx.signal;
  }
  forget() {
    this.deleteState();
  }
  retire() {
    void this.ctx.self.stop();
  }
}

/** Nodes in this process, each behind a proxy of its own. They share a store in memory. */
async function startCluster(
  options: Partial<EntityOptions<AccountState>> & { leaseTimeout?: number } = {},
) {
  const { leaseTimeout = 20_000, store = memoryStore(), ...rest } = options;
  const redis = await startRedis();
  const addNode = async (name: string) => {
    const proxy = await startProxy(redis.url);
    onTestFinished(() => proxy.close());
    const placement = redisPlacement({ url: proxy.url.replace('ws:', 'redis:'), leaseTimeout });
    const node = openAccounts({
      ...rest,
      store: { ...store },
      placement,
      factory: () => new Placed(name),
    });
    return { ...node, proxy, get: (id: string) => node.accounts.get(id) };
  };
  const [a, b] = await Promise.all([addNode('a'), addNode('b')]);
  expect([await a.get('x').ask('where'), await b.get('y').ask('where')]).toEqual(['a', 'b']);
  return { redis, store, addNode, a, b };
}

/** Lets a test be a node that owns the entity `theirs`, and trade frames with the owner of `x`. */
async function playNode(redis: TestRedis) {
  const channelOf = (node: string) => `{actorwire}:placement:"account":${node}`;
  const [node, token] = (await redis.command('HGET', OWNERS, 'x')).split(' ') as [string, string];
  const frames: unknown[] = [];
  const open = async () => {
    const client = createClient({ url: redis.url }).on('error', () => {});
    onTestFinished(() => client.destroy());
    return client.connect();
  };
  const [subscriber, publisher] = await Promise.all([open(), open()]);
  let ack = 0;
  const send = (...sent: object[]) =>
    publisher.publish(channelOf(node), JSON.stringify({ from: '1.old', ack, frames: sent }));
  await subscriber.subscribe(channelOf('1.old'), (text) => {
    frames.push(...JSON.parse(text).frames);
    // The other node stops sending once a window of its text is unacknowledged.
    ack += text.length;
    send().catch(() => {});
  });
  await redis.command('ZADD', NODES, Date.now() + 60_000, '1.old');
  await redis.command('HSET', OWNERS, 'theirs', '1.old t');
  return { frames, send, token };
}

describe.skipIf(!findRedis('Entities on several nodes'))('redisPlacement', () => {
  test('nodes that start an entity at the same moment agree on one owner', async () => {
    const { a, b, addNode, store } = await startCluster();
    const nodes = [a, b, await addNode('c')];
    const ids = [...upTo(40).map(String), '', 'a b', '\ud800', '\ud801', '{x}\0'];
    const owners = await Promise.all(
      nodes.map(({ get }) =>
        Promise.all(ids.map((id) => (get(id).tell('deposit', 1), get(id).ask('where')))),
      ),
    );
    expect(owners).toEqual([owners[0], owners[0], owners[0]]);
    expect(nodes.flatMap(({ running }) => running())).toHaveLength(ids.length + 2);
    expect(await savedState(store, '39')).toMatchObject({ balance: 3 });
  });

  test('values and errors cross whole', async () => {
    const { b, a } = await startCluster();
    const value = {
      at: new Date(1),
      big: 1n,
      map: new Map([[1, undefined]]),
      bytes: Buffer.from('hi'),
      $: 'Date',
    };
    expect(await b.get('x').ask('echo', value)).toEqual([value]);
    const error = await b
      .get('x')
      .ask('withdraw', 1)
      .catch((thrown: unknown) => thrown);
    expect(error).toBeInstanceOf(ActorwireError);
    expect(error).toMatchObject({
      code: 'NO_FUNDS',
      expose: true,
      data: { balance: 0, at: new Date(5) },
    });

    const cause = Object.assign(new RangeError('Too far.'), { pattern: /x/, limit: 3 });
    handlers.hidden = () =>
      Promise.reject(new ActorwireError('SECRET', 'No.', { expose: false, cause }));
    await expect(b.get('x').ask('perform', 'hidden')).rejects.toMatchObject({
      code: 'SECRET',
      expose: false,
      cause: { name: 'RangeError', limit: 3 },
    });
    b.get('x').tell('withdraw', 1);
    await eventually(() => expect(b.errors).toMatchObject([{ cause: { code: 'NO_FUNDS' } }]));
    expect(a.errors).toEqual([]);
  });

  test('one trace runs through the other node, its mailbox and the store', async () => {
    const { b } = await startCluster();
    const { within, tree } = testTelemetry();
    await within('caller', () => b.get('x').ask('deposit', 1).then());
    expect(tree()).toEqual([
      'caller > remote deposit',
      'process Placed.deposit > store save',
      'remote deposit > process Placed.deposit',
      'remote deposit > remote deposit',
      'remote deposit > wait Placed.deposit',
      'root > caller',
    ]);
  });

  test('what cannot cross fails its own call alone', async () => {
    const { b } = await startCluster();
    const large = 'x'.repeat(5 * 2 ** 20);
    Object.assign(handlers, { pattern: () => of(/x/), large: () => large });
    const x = b.get('x');
    const calls = [
      x.ask('echo', () => {}),
      x.ask('echo', large),
      x.ask('perform', 'pattern'),
      x.ask('perform', 'large'),
      x.ask('deposit', 1),
    ];
    expect(await outcomes(calls)).toEqual(['INVALID', 'TOO_LARGE', 'INVALID', 'TOO_LARGE', 1]);
  });

  test('a stream crosses with back-pressure, and cancelling reaches the handler', async () => {
    const { b } = await startCluster();
    const state = { produced: 0, isReleased: false, signal: undefined as AbortSignal | undefined };
    handlers.count = async function* () {
      try {
        for (;;) yield state.produced++;
      } finally {
        state.isReleased = true;
      }
    };
    const taken: unknown[] = [];
    const pause = deferred();
    const stop = b
      .get('x')
      .ask('perform', 'count')
      .start({ next: (n) => (taken.push(n), pause.promise), error() {}, complete() {} });
    await eventually(() => expect(taken).toEqual(upTo(16)));
    await b.get('x').ask('read');
    expect(state.produced).toBe(16);
    pause.resolve();
    await eventually(() => expect(taken.slice(0, 100)).toEqual(upTo(100)));
    stop?.();
    await eventually(() => expect(state.isReleased).toBe(true));

    handlers.hang = (self) => ((state.signal = self.signal()), NEVER);
    const call = collect(b.get('x').ask('perform', 'hang'));
    await eventually(() => expect(state.signal?.aborted).toBe(false));
    call.stop();
    await eventually(() => expect(state.signal?.aborted).toBe(true));
  });

  test('a node that joins gets its share of busy entities, with no call failed or reordered', async () => {
    const { a, b, addNode } = await startCluster({ rebalance: true });
    const ids = upTo(60).map(String);
    await Promise.all(ids.map((id) => a.get(id).ask('where')));
    const nodes = [a, b, await addNode('c')];
    const isSpread = () => nodes.every(({ running }) => Math.abs(running().length - 62 / 3) < 5);
    await Promise.all(
      ids.map(async (id, n) => {
        for (let sent = 0; !isSpread(); sent += 3) {
          const calls = upTo(3).map(() => nodes[n % 3]!.get(id).ask('deposit', 1));
          expect(await Promise.all(calls)).toEqual([sent + 1, sent + 2, sent + 3]);
        }
      }),
    );
    expect(nodes.flatMap(({ errors }) => errors)).toEqual([]);
  });

  test('a watch keeps its entity running, and an idle one is released', async () => {
    const { a, b, redis } = await startCluster({ idleTimeout: 200 });
    const local = collect(a.get('w').watch());
    await a.get('w').ask('read');
    const watch = collect(b.get('w').watch());
    await eventually(() => expect(watch.values).toHaveLength(1));
    local.stop();
    await a.get('w').ask('deposit', 1);
    await a.get('later').ask('read');
    await eventually(async () => expect(await redis.command('HKEYS', OWNERS)).toEqual(['w']));
    expect(watch.values.map(({ balance }) => balance)).toEqual([0, 1]);
    watch.stop();
    await eventually(async () => expect(await redis.command('HLEN', OWNERS)).toBe(0));
    expect(await b.get('w').ask('where')).toBe('b');
  });

  test("each sender's order holds while the entity keeps stopping and moving", async () => {
    const { a, b, addNode, store } = await startCluster({ idleTimeout: 1 });
    const nodes = [a, b, await addNode('c')];
    await Promise.all(
      nodes.map(async ({ get }, sender) => {
        for (const n of upTo(150)) {
          get('x').tell('note', `${sender} ${n}`);
          if (n % 7 === sender) get('x').tell('retire');
          if (n % 3 === 0) await new Promise((resolve) => setTimeout(resolve, n % 10));
        }
        await get('x').ask('read');
      }),
    );
    const { log } = (await savedState(store, 'x')) as AccountState;
    for (const sender of upTo(3)) {
      expect(log.filter((line) => line.startsWith(`${sender} `))).toEqual(
        upTo(150).map((n) => `${sender} ${n}`),
      );
    }
    expect(nodes.flatMap(({ errors, deadLetters }) => [...errors, ...deadLetters])).toEqual([]);
  });

  test('a node that closes hands over at once, and loses no call of anyone', async () => {
    const { a, b, redis, store } = await startCluster();
    const watch = collect(b.get('x').watch());
    const ownWatch = collect(a.get('y').watch());
    let isClosed = false;
    const calls: Promise<unknown>[] = [];
    const traffic = (async () => {
      while (!isClosed) {
        calls.push(outcomes([b.get('x').ask('deposit', 1)]));
        await new Promise((resolve) => setTimeout(resolve));
      }
    })();
    await eventually(() => expect(watch.values.length).toBeGreaterThan(5));
    for (const n of upTo(100)) a.get('y').tell('note', `${n}`);
    await a.accounts.close();
    isClosed = true;
    await traffic;

    expect((await Promise.all(calls)).flat()).toEqual(upTo(calls.length).map((n) => n + 1));
    expect(await b.get('x').ask('where')).toBe('b');
    expect(watch).toMatchObject({
      error: undefined,
      values: expect.arrayContaining([{ balance: calls.length, log: [] }]),
    });
    expect(ownWatch.error).toMatchObject({ code: 'CLOSED' });
    expect((await savedState(store, 'y')).log).toEqual(upTo(100).map(String));
    expect(await redis.command('ZCARD', NODES)).toBe(1);
    expect([...a.errors, ...a.deadLetters, ...b.errors]).toEqual([]);
  });

  test('when the owner is lost, once calls and watches follow, and other calls are in doubt', async () => {
    const store = faultyStore();
    const { a, b, redis } = await startCluster({ store, leaseTimeout: 2000 });
    await a.get('left behind').ask('read');
    const watch = collect(b.get('x').watch());
    await b.get('x').ask('read');
    const release = store.hold();
    const x = b.get('x');
    const saved = outcomes([
      x.once('1').ask('deposit', 1),
      x.ask('deposit', 10),
      x.once('2').ask('deposit', 100),
    ]);
    await b
      .get('x')
      .ask('echo', 1)
      .with({ timeout: 200 })
      .catch(() => {});
    a.proxy.swallow('up');
    release();
    await eventually(async () =>
      expect(await savedState(store, 'x')).toMatchObject({ balance: 111 }),
    );
    a.proxy.goOffline();
    const later = outcomes([x.once('3').ask('deposit', 1000)]);

    expect([...(await saved), ...(await later)]).toEqual([1, 'OUTCOME_UNKNOWN', 111, 1111]);
    expect(await x.ask('where')).toBe('b');
    expect(watch.values.map(({ balance }) => balance)).toEqual([0, 111, 1111]);
    await eventually(async () =>
      expect(await redis.command('HGET', OWNERS, 'left behind')).toMatch(/^- \d+$/),
    );
  });

  test('a call that cannot have reached a dead owner waits for the next one', async () => {
    const { a, b, redis } = await startCluster({ leaseTimeout: 1500 });
    await b.get('x').ask('read');
    a.proxy.goOffline();
    await eventually(async () => expect(await redis.command('PUBSUB', 'CHANNELS')).toHaveLength(1));
    expect(await outcomes([b.get('x').ask('deposit', 1), b.get('x').ask('where')])).toEqual([
      1,
      'b',
    ]);
  });

  test('a node that is cut off neither answers from its state nor writes once its lease is over', async () => {
    const store = faultyStore();
    const { a, b } = await startCluster({ store, leaseTimeout: 1500 });
    const resume = deferred();
    let runs = 0;
    handlers.slow = async (self) => (runs++, await resume.promise, self.deposit(100));
    await a.get('z').ask('read');
    const slow = outcomes([a.get('z').ask('perform', 'slow')]);
    await eventually(() => expect(runs).toBe(1));
    a.proxy.stall();
    expect(await b.get('x').once('k').ask('deposit', 1)).toBe(1);
    await eventually(() => expect(runs).toBe(2));
    const commits = store.commits.length;
    resume.resolve();
    const read = outcomes([a.get('x').ask('balance')]);
    expect(await read).toEqual([1]);
    expect(await slow).toEqual([100]);
    expect([runs, store.commits.length - commits]).toEqual([2, 1]);
    expect(a.running()).not.toContain('account/x');
    expect(a.errors[0]?.message).toContain('the lease of this node ran out');
  });

  test('a node past its lease shows no stale state when an earlier write is confirmed', async () => {
    const inner = memoryStore();
    const confirmation = deferred();
    let saves = 0;
    const save: typeof inner.save = async (writes) => {
      const made = await inner.save(writes);
      if (++saves === 1) await confirmation.promise;
      return made;
    };
    const { a, b } = await startCluster({ store: { ...inner, save }, leaseTimeout: 1500 });
    const first = outcomes([a.get('x').ask('deposit', 1)]);
    await eventually(() => expect(saves).toBe(1));
    a.proxy.stall();
    expect(await b.get('x').once('k').ask('deposit', 1)).toBe(2);
    const read = outcomes([a.get('x').ask('balance')]);
    const watch = collect(a.get('x').watch());
    await settle();
    confirmation.resolve();
    expect([await first, await read]).toEqual([[1], [2]]);
    await eventually(() => expect(watch.values).not.toEqual([]));
    expect(watch.values).toMatchObject([{ balance: 2 }]);
  });

  test.each([
    ['is run again there', undefined, 1],
    ['has no effect', new ActorwireError('OUTCOME_UNKNOWN', 'The commit was not confirmed.'), 0],
  ])(
    'a write that comes after the next owner has shown the state %s',
    async (_, error, balance) => {
      const store = faultyStore();
      const { a, b } = await startCluster({ store, leaseTimeout: 1500 });
      const release = store.hold();
      const calls = outcomes([a.get('x').ask('deposit', 1)]);
      await settle();
      // Only the write that has left already stays held.
      store.hold()();
      a.proxy.stall();
      const watch = collect(b.get('x').watch());
      await eventually(() => expect(watch.values).toMatchObject([{ balance: 0 }]));
      store.errorAfterSave = error;
      release();
      expect(await calls).toEqual([error?.code ?? 1]);
      expect(await a.get('x').ask('balance')).toBe(balance);
      expect(watch.values.at(-1)).toMatchObject({ balance });
    },
  );

  test('a shutdown lets mail that waits for its owner reach other entities', async () => {
    const { a, store } = await startCluster();
    handlers.pay = () => a.get('payee').tell('deposit', 1);
    a.get('payer').tell('perform', 'pay');
    await a.system.shutdown();
    expect([await savedState(store, 'payee'), a.deadLetters]).toMatchObject([{ balance: 1 }, []]);
  });

  test('the nodes carry on after Redis restarts empty', async () => {
    const { a, b, redis } = await startCluster();
    const watch = collect(b.get('x').watch());
    await b.get('x').ask('deposit', 1);
    await redis.kill();
    await eventually(() => expect([...a.running(), ...b.running(), a.errors.length]).toEqual([1]));
    const calls = outcomes([a.get('x').ask('deposit', 1), a.get('x').ask('deposit', 1)]);
    await redis.start();
    expect(await calls).toEqual([2, 3]);
    await eventually(() => expect(watch.values.at(-1)?.balance).toBe(3));
  });

  test('while Redis is away calls fail with UNAVAILABLE, and a node may start before it', async () => {
    const redis = await startRedis();
    await redis.kill();
    const { accounts, errors } = openAccounts({ placement: redisPlacement({ url: redis.url }) });
    const call = accounts
      .get('x')
      .ask('deposit', 1)
      .catch((error: unknown) => error);
    await eventually(() => expect(errors).toHaveLength(1));
    const now = performance.now.bind(performance);
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 10_000);
    expect(await call).toMatchObject({ code: 'UNAVAILABLE', cause: errors[0] });
    clock.mockRestore();
    await redis.start();
    expect(await accounts.get('x').ask('deposit', 1)).toBe(1);
    expect(errors).toHaveLength(1);
  });

  test('an alarm fires once, on another node if the one that set it has gone', async () => {
    const { a, b, addNode, store } = await startCluster();
    await addNode('c');
    await a.get('x').ask('remindAt', Date.now() + 500);
    await a.accounts.close();
    await eventually(async () => expect(await store.alarms('account', Infinity, 1)).toEqual([]));
    expect((await b.get('x').ask('read')).log).toEqual(['alarm']);
  });

  test('renewing the lease takes the same commands for any number of entities', async () => {
    const { a, redis } = await startCluster({ leaseTimeout: 6000 });
    await outcomes(upTo(300).map((n) => a.get(`${n}`).ask('read')));
    await redis.command('CONFIG', 'RESETSTAT');
    const calls = await eventually(async () => {
      const stats = await redis.command('INFO', 'commandstats');
      expect(stats).toMatch(/cmdstat_zadd:calls=[2-9]/);
      return [...stats.matchAll(/^cmdstat_(\w+):calls=(\d+)/gm)].filter(
        ([, name]) => !/info|ping/.test(name!),
      );
    });
    expect(calls.reduce((sum, [, , count]) => sum + Number(count), 0)).toBeLessThan(40);
  });

  test('a burst does not overflow what Redis buffers for a node that reads slowly', async () => {
    const { a, b, redis } = await startCluster();
    await redis.command('CONFIG', 'SET', 'client-output-buffer-limit', 'pubsub 4mb 0 0');
    await b.get('x').ask('read');
    a.proxy.stall('down');
    const pad = 'x'.repeat(100_000);
    const calls = outcomes(upTo(300).map(() => b.get('x').ask('perform', pad)));
    await eventually(async () =>
      expect(await redis.command('INFO', 'stats')).toMatch(/total_net_input_bytes:\d{7}/),
    );
    a.proxy.release();
    expect(await calls).toEqual(Array(300).fill(undefined));
    expect(a.errors).toEqual([]);
  });

  test('large calls from many nodes do not overflow it either, whatever their characters', async () => {
    const { a, b, addNode, redis } = await startCluster();
    await redis.command('CONFIG', 'SET', 'client-output-buffer-limit', 'pubsub 8mb 0 0');
    const senders = [b, await addNode('c'), await addNode('d')];
    for (const { get } of senders) await get('x').ask('read');
    await redis.command('CONFIG', 'RESETSTAT');
    a.proxy.stall('down');
    const text = '汉'.repeat(2_000_000);
    const calls = outcomes(senders.map(({ get }) => get('x').ask('perform', text)));
    await eventually(async () => {
      const [, bytes] = /total_net_input_bytes:(\d+)/.exec(await redis.command('INFO', 'stats'))!;
      expect(Number(bytes)).toBeGreaterThan(6_000_000);
    });
    a.proxy.release();
    expect([await calls, a.errors]).toEqual([[undefined, undefined, undefined], []]);
  });

  test('a node that closes sends its last answers no faster than they are read', async () => {
    const { a, b, redis } = await startCluster();
    await redis.command('CONFIG', 'SET', 'client-output-buffer-limit', 'pubsub 4mb 0 0');
    const work = deferred();
    let runs = 0;
    handlers.large = async () => (runs++, await work.promise, 'x'.repeat(500_000));
    const calls = outcomes(upTo(30).map(() => b.get('x').ask('perform', 'large')));
    await eventually(() => expect(runs).toBe(1));
    b.proxy.stall('down');
    const closed = a.accounts.close();
    work.resolve();
    await eventually(() => expect(a.running()).toEqual([]));
    await redis.command('PING');
    b.proxy.release();
    await closed;
    expect((await calls).map((answer) => String(answer).length)).toEqual(Array(30).fill(500_000));
    expect(b.errors).toEqual([]);
  });

  test('the nodes keep their entities when Redis drops its scripts', async () => {
    const { a, b, redis } = await startCluster();
    await redis.command('SCRIPT', 'FLUSH');
    expect([await b.get('x').ask('where'), await b.get('z').ask('where')]).toEqual(['a', 'b']);
    expect([...a.errors, ...b.errors]).toEqual([]);
  });

  test('in a full Redis a node can join, take over, read and delete', async () => {
    const redis = await startRedis();
    const open = () =>
      openAccounts({
        store: redisStore({ url: redis.url }),
        placement: redisPlacement({ url: redis.url }),
        factory: () => new Placed(''),
      });
    const first = open();
    await first.accounts.get('x').ask('deposit', 7);
    await first.accounts.close();
    await redis.command('HSET', OWNERS, 'x', '1.1.dead t');
    await redis.command('CONFIG', 'SET', 'maxmemory', 1);
    const { accounts, errors } = open();
    expect(await accounts.get('x').ask('balance')).toBe(7);
    await accounts.get('x').ask('forget');
    expect([await redis.command('KEYS', '*:entity:*'), errors]).toEqual([[], []]);
  });

  test('a user with no channels is told so', async () => {
    const redis = await startRedis();
    await redis.command('ACL', 'SETUSER', 'default', 'resetchannels');
    const { errors } = openAccounts({ placement: redisPlacement({ url: redis.url }) });
    await eventually(() => expect(errors).toMatchObject([{ code: 'UNAUTHORIZED' }]));
    expect(errors[0]?.message).toContain('channel');
  });

  test('a message that is not ours is reported, and nothing else is lost', async () => {
    const { a, b, redis } = await startCluster();
    for (const channel of await redis.command<string[]>('PUBSUB', 'CHANNELS')) {
      for (const text of ['{', 'null', '{"from":"n"}'])
        await redis.command('PUBLISH', channel, text);
    }
    expect(await b.get('x').ask('where')).toBe('a');
    expect(a.errors.map(({ code }) => code)).toEqual(['PROTOCOL', 'PROTOCOL', 'PROTOCOL']);
  });

  // Nodes of two releases meet in a rolling deploy. Never change these frames: raise the format.
  test('a node serves and calls one that speaks format 1 as it was recorded', async () => {
    const { a, redis } = await startCluster();
    const { frames, send, token } = await playNode(redis);
    const request = { kind: 'ask', call: 'ask', entity: 'x', token, message: 'deposit', args: [2] };

    await send(
      { ...request, token: 'stale', id: 0 },
      { ...request, call: 'watch', message: 'watch', args: [], id: 1 },
      { ...request, key: 'k', id: 2 },
      { ...request, call: 'tell', id: 3 },
    );
    const state = (balance: number) => ({
      kind: 'next',
      id: 1,
      value: `{"balance":${balance},"log":[]}`,
    });
    await eventually(() => expect(frames).toHaveLength(6));
    expect(frames.splice(0)).toEqual([
      { kind: 'error', id: 0, error: { thrown: { 'actorwire.returned': { isInDoubt: false } } } },
      state(0),
      state(2),
      { kind: 'last', id: 2, value: 2 },
      state(4),
      { kind: 'complete', id: 3 },
    ]);

    const call = a
      .get('theirs')
      .once('k')
      .ask('deposit', 2)
      .catch((error: unknown) => error);
    await eventually(() =>
      expect(frames).toEqual([{ ...request, entity: 'theirs', token: 't', key: 'k', id: 0 }]),
    );
    const fields = [
      ['code', 'NO'],
      ['expose', false],
      ['data', { $: 'bigint', v: '1' }],
    ];
    await send({
      kind: 'error',
      id: 0,
      error: { isOurs: true, name: 'ActorwireError', message: 'No.', fields },
    });
    expect(await call).toMatchObject({ code: 'NO', message: 'No.', expose: false, data: 1n });
  });

  test('a call that was given back waits for the earlier ones that are still under way', async () => {
    const { a, redis } = await startCluster();
    const { frames, send } = await playNode(redis);
    const calls = outcomes([1, 10].map((amount) => a.get('theirs').ask('deposit', amount)));
    await eventually(() => expect(frames).toHaveLength(2));
    await redis.command('HDEL', OWNERS, 'theirs');
    await send({
      kind: 'error',
      id: 1,
      error: { thrown: { 'actorwire.returned': { isInDoubt: false } } },
    });
    // By the end of these, the node has read that frame and has been to Redis for a claim.
    for (const id of ['y', 'new']) await a.get(id).ask('read');
    expect(a.running()).not.toContain('account/theirs');
    await send({ kind: 'last', id: 0, value: 'their answer' });
    expect(await calls).toEqual(['their answer', 10]);
  });

  test('a call is sent once to an owner that takes it, however the retries before it fell', async () => {
    const { a, redis } = await startCluster();
    const { frames, send } = await playNode(redis);
    const requests = frames as { id: number; args: [number] }[];
    const error = { thrown: { 'actorwire.returned': { isInDoubt: false } } };
    let sent = 0;
    /** Makes a call in every turn of the event loop, until the owner is sent them. */
    const callUntilSent = async () => {
      while (requests.length === 0) {
        a.get('theirs').tell('deposit', sent++);
        await new Promise(setImmediate);
      }
      await eventually(() => expect(requests.length).toBeGreaterThanOrEqual(sent));
    };
    for (let round = 0; round < 4; round++) {
      await callUntilSent();
      await send(...requests.splice(0).map(({ id }) => ({ kind: 'error', id, error })));
      await a.get('y').ask('read');
    }
    await callUntilSent();
    // The alarm comes after any retry that was still due.
    await a.get('x').ask('remindAt', Date.now() + 300);
    await eventually(async () => expect((await a.get('x').ask('read')).log).toEqual(['alarm']));
    expect(requests.map(({ args }) => args[0])).toEqual(upTo(sent));
    await send(...requests.map(({ id }) => ({ kind: 'complete', id })));
  });

  test('a node does not join nodes of another format', async () => {
    const redis = await startRedis();
    await redis.command('ZADD', NODES, Date.now() + 60_000, '2.later');
    const { errors } = openAccounts({ placement: redisPlacement({ url: redis.url }) });
    await eventually(() => expect(errors[0]?.message).toContain('cannot talk to'));
  });

  test('a shutdown that runs out of time settles its calls and closes its connections', async () => {
    const { b, redis } = await startCluster();
    const work = deferred();
    const begun = deferred();
    handlers.stuck = () => (begun.resolve(), work.promise);
    const call = outcomes([b.get('x').ask('perform', 'stuck')]);
    await begun.promise;
    await b.system.shutdown({ timeout: 100 });
    expect(await call).toEqual(['OUTCOME_UNKNOWN']);
    await eventually(async () => expect(await redis.command('PUBSUB', 'CHANNELS')).toHaveLength(1));
    work.resolve();
  });

  test.each([0, 1.5, '6000'])('refuses a leaseTimeout of %j', (leaseTimeout) => {
    expect(() =>
      redisPlacement({ url: 'redis://127.0.0.1', leaseTimeout: leaseTimeout as number }),
    ).toThrow('leaseTimeout must be');
  });
});

describeWithRelease(
  'placement beside a released node',
  (release) => {
    test.skipIf(!findRedis('Entities beside released nodes'))(
      'each calls the other, and takes over from it',
      async () => {
        const { a, b, redis, store } = await startCluster();
        class Old extends release.Entity<Old, AccountState> {
          where() {
            return 'old';
          }
          echo(value: unknown) {
            return [value];
          }
        }
        const system = new release.ActorSystem();
        onTestFinished(() => system.shutdown());
        const errors = collect(system.errors$).values;
        const old = release.spawnEntities(system, 'account', () => new Old(), {
          state: z.object({ balance: z.number(), log: z.array(z.string()) }),
          initial: () => ({ balance: 0, log: [] }),
          store: { ...store },
          placement: release.redisPlacement({ url: redis.url }),
        });
        await redis.command('HSET', OWNERS, 'abandoned', `- ${Date.now() + 60_000}`);
        expect(await old.get('abandoned').ask('where')).toBe('old');
        await b.get('marked').ask('read');
        expect(await redis.command('HGET', OWNERS, 'marked')).toMatch(/ inherited$/);
        expect(await old.get('marked').ask('where')).toBe('b');

        // Together these are more than a window, and the first is more than one alone.
        const texts = [800_000, 300_000, 300_000].map((length) => '汉'.repeat(length));
        const answers = await Promise.all(
          texts.flatMap((text) => [
            old.get('x').ask('echo', text),
            a.get('abandoned').ask('echo', text),
          ]),
        );
        expect(answers.map((answer, index) => answer[0] === texts[index >> 1])).not.toContain(
          false,
        );
        await old.close();
        expect(await a.get('abandoned').ask('where')).toBe('a');
        expect([...errors, ...a.errors, ...b.errors]).toEqual([]);
      },
    );
  },
  'a87b103',
);
