import { AsyncLocalStorage } from 'node:async_hooks';
import { defer, Subject } from 'rxjs';
import { beforeEach, describe, expect, it, vi } from 'vitest';
import * as z from 'zod';
import { ActorwireError, defineChannel, defineStream } from 'actorwire';
import { MemoryLink } from 'actorwire/testing';
import type { ChangeFeed, ChangeListener, TableChanges } from '../../../src/core/changes.js';
import { settle } from '../../entities/support.js';
import { dial, fakeClock, record, serve, upTo, watch } from '../../support/channel.js';

const Row = z.object({ id: z.int() });
const shop = defineChannel({
  streams: {
    rows: defineStream({ params: z.string(), list: Row, key: ({ id }) => id }),
    byId: defineStream({ state: Row, key: ({ id }) => id }),
    first: defineStream({ state: Row }),
  },
  requests: {
    add: { input: z.int(), output: z.void() },
    peek: { input: z.void(), output: z.void(), readOnly: true },
  },
});

/** A table whose log is read only when someone looks, or when the test polls. */
function fakeTable() {
  const listeners = new Set<ChangeListener>();
  let unread = false;
  const feed: ChangeFeed = {
    listen: (_target, listener) => (listeners.add(listener), () => void listeners.delete(listener)),
    look: async () => (table.looks++, table.poll()),
  };
  const table = {
    rows: [] as { id: number }[],
    listeners,
    looks: 0,
    changes: { kind: 'actorwire.changes', feed, table: 't', scope: undefined } as TableChanges,
    /** The params of each run. */
    runs: [] as string[],
    duration: 0,
    error: undefined as unknown,
    add(id: number) {
      table.rows = [...table.rows, { id }];
      unread = true;
    },
    poll() {
      if (unread) for (const listener of listeners) listener.changed();
      unread = false;
    },
    async select(params: string) {
      const { rows, duration, error } = table;
      table.runs.push(params);
      if (duration > 0) await new Promise((resolve) => setTimeout(resolve, duration));
      if (error) throw error;
      return rows;
    },
  };
  return table;
}

async function start(rules: object = {}, options: object = {}) {
  const table = fakeTable();
  const link = new MemoryLink();
  const node = await serve(shop, {
    server: link.server,
    streams: { rows: { query: table.select, on: () => [table.changes], ...rules } },
    requests: { add: table.add, peek: () => {} },
    ...options,
  });
  const connect = () => dial(link.url, shop, { createSocket: link.createSocket }).client;
  const look = async (params = 'a', client = connect(), throttle?: number) => {
    const seen = watch(client.stream('rows', params, { throttle }));
    await pass(0);
    const sizes = () => seen.values.map((rows) => rows.length);
    return { ...seen, client, sizes, status: () => seen.statuses.at(-1) };
  };
  const write = async (id: number, then = 0) => {
    table.add(id);
    table.poll();
    await pass(then);
  };
  return { ...node, table, link, connect, look, write };
}

async function pass(duration: number, step = 50) {
  await settle();
  for (let left = duration; left > 0; left -= step) {
    await vi.advanceTimersByTimeAsync(Math.min(step, left));
    await settle();
  }
}

beforeEach(() => fakeClock());

describe('runs', () => {
  it('once for all watchers of equal params, and again after a change', async () => {
    const { table, look, write, server } = await start();
    const watchers = [await look('a'), await look('a'), await look('b')];
    expect(table.runs).toEqual(['a', 'b']);
    await write(1);
    expect(watchers.map(({ sizes }) => sizes())).toEqual(upTo(3).map(() => [0, 1]));
    expect(server.stats().queries.rows).toMatchObject({ active: 2, runs: 4, lastCause: 'change' });
  });

  it('sends nothing for an equal result', async () => {
    const again = new Subject<void>();
    const { table, look } = await start({ on: () => [again] });
    const { sizes } = await look();
    again.next();
    await pass(0);
    expect([table.runs.length, sizes()]).toEqual([2, [0]]);
  });

  it('misses no change during a run, has one in flight, and rests as long as it took', async () => {
    const { table, look, write } = await start();
    table.duration = 100;
    const { sizes } = await look();
    await write(1, 50);
    await write(2, 100);
    expect([table.runs.length, sizes()]).toEqual([1, [0]]);
    await pass(150);
    expect([table.runs.length, sizes()]).toEqual([2, [0, 2]]);
  });

  it('a bounded number at once, and each gets its turn in a storm of writes', async () => {
    const { table, look, write, connect } = await start({}, { maxQueryRuns: 2 });
    const client = connect();
    for (const params of 'abcdef') await look(params, client);
    table.runs.length = 0;
    table.duration = 50;
    await write(0);
    expect(table.runs).toEqual(['a', 'b']);
    for (const id of upTo(5, 1)) await write(id, 50);
    expect(table.runs.join('')).toBe('abcdefabcdef');
  });

  it('at the period of every', async () => {
    const { table, look, errors } = await start({ on: undefined, every: 1000 });
    const { sizes } = await look();
    table.add(1);
    await pass(3000, 500);
    expect([table.runs.length, sizes(), errors]).toEqual([4, [0, 1], []]);
  });

  it('once a minute without every, and names the stream if that finds news', async () => {
    const { table, look, errors } = await start({ on: () => [] });
    const { sizes } = await look();
    await pass(62_000, 2000);
    expect([table.runs.length, errors]).toEqual([2, []]);
    table.add(1);
    await pass(62_000, 2000);
    expect(sizes()).toEqual([0, 1]);
    expect(errors.map(({ message }) => message)).toEqual([expect.stringMatching(/"rows".*"on"/)]);
  });

  it('blames no stream for a change whose news only came after the run', async () => {
    const { table, look, errors } = await start();
    await look();
    table.add(1);
    await pass(65_000, 1000);
    expect(errors).toEqual([]);
  });

  it("in no caller's async context", async () => {
    const storage = new AsyncLocalStorage<string>();
    const changed = new Subject<void>();
    const stores: unknown[] = [];
    const query = () => (stores.push(storage.getStore()), []);
    const { look } = await start({ query, on: () => [changed] });
    await storage.run('watcher', look);
    storage.run('writer', () => changed.next());
    await pass(0);
    expect(stores).toEqual([undefined, undefined]);
  });

  it('for keyed states, whose missing keys are retired, and for one state that may be absent', async () => {
    const changed = new Subject<void>();
    let rows = [{ id: 1 }, { id: 2 }];
    const on = () => [changed];
    const streams = { byId: { query: () => rows, on }, first: { query: () => rows[1], on } };
    const client = (await start({}, { streams })).connect();
    const [maps, firsts] = [
      record(client.stream('byId').latest$),
      record(client.stream('first').latest$),
    ];
    await pass(0);
    expect([maps.at(-1)!.size, firsts.at(-1)]).toEqual([2, { id: 2 }]);
    rows = [{ id: 2 }];
    changed.next();
    await pass(0);
    expect([[...maps.at(-1)!.keys()], firsts.at(-1)]).toEqual([['2'], undefined]);
  });
});

describe('a new watcher', () => {
  it('gets no value from before a write that was made before it asked', async () => {
    const { table, look } = await start();
    await look();
    table.add(1);
    table.duration = 100;
    const late = await look();
    expect([late.status(), late.sizes()]).toEqual(['loading', []]);
    await pass(100);
    expect([late.status(), late.sizes()]).toEqual(['live', [1]]);
  });

  it('finds a query that lingers, which ends after that and lets go of its tables', async () => {
    const { table, look } = await start({ linger: 30_000 });
    (await look()).stop();
    await pass(29_000, 1000);
    const second = await look();
    expect([table.runs.length, second.sizes()]).toEqual([1, [0]]);
    second.stop();
    await pass(31_000, 1000);
    expect(table.listeners.size).toBe(0);
  });
});

describe('is stale, says why once and recovers', () => {
  it('while its query fails', async () => {
    const { table, look, write, errors, server } = await start();
    const { statuses, sizes } = await look();
    table.error = new Error('The pool is gone.');
    await write(1, 3000);
    expect(errors.map(({ message }) => message)).toEqual([expect.stringContaining('pool is gone')]);
    expect(server.stats().queries.rows).toMatchObject({ lastError: 'The pool is gone.' });
    table.error = undefined;
    await pass(10_000, 1000);
    expect([statuses, sizes()]).toEqual([
      ['loading', 'live', 'stale', 'live'],
      [0, 1],
    ]);
  });

  it('with the list that its client had, while a query that has started anew fails', async () => {
    const { table, look, link } = await start({ linger: 0 });
    table.add(1);
    const { client, status } = await look();
    const lists = record(client.stream('rows', 'a').latest$);
    table.error = new Error('The pool is gone.');
    link.cut();
    await pass(100);
    link.restore();
    await pass(5000, 100);
    expect([client.state, status(), lists]).toEqual(['open', 'stale', [[{ id: 1 }]]]);
    expect(table.runs.length).toBeGreaterThan(1);
  });

  it('while its result has one key twice', async () => {
    const { table, look, write, errors } = await start();
    const { status, sizes } = await look();
    table.add(7);
    await write(7);
    expect([status(), sizes(), errors[0]?.code]).toEqual(['stale', [0], 'INVALID']);
    expect(errors[0]!.message).toContain('"7"');
  });

  it('while its own parse of the rows fails', async () => {
    const { look, errors } = await start({ query: () => Row.array().parse([{ id: 'x' }]) });
    expect((await look()).status()).toBe('stale');
    expect(errors[0]!.message).toContain('Invalid rows: 0.id: ');
  });

  it('while its changes cannot be read', async () => {
    const { table, look, errors } = await start();
    const watchers = [await look('a'), await look('b')];
    const outage = new ActorwireError('UNAVAILABLE', 'The log cannot be read.');
    for (const listener of table.listeners) listener.failed(outage);
    await pass(0);
    expect([watchers.map(({ status }) => status()), errors]).toEqual([
      ['stale', 'stale'],
      [outage],
    ]);
    table.add(1);
    table.duration = 100;
    table.poll();
    for (const listener of table.listeners) listener.recovered();
    await pass(50);
    expect(watchers[0]!.status()).toBe('stale');
    await pass(50);
    expect([watchers[0]!.status(), watchers[0]!.sizes()]).toEqual(['live', [0, 1]]);
  });

  it('when an Observable of its on fails, and catches up on what that missed', async () => {
    let changed = new Subject<void>();
    const { table, look, errors } = await start({ on: () => [defer(() => changed)] });
    const { statuses, sizes } = await look();
    const broken = changed;
    changed = new Subject();
    table.add(1);
    broken.error(new Error('The bus is down.'));
    await pass(200);
    expect([statuses.slice(2), sizes(), errors.length]).toEqual([['stale', 'live'], [0, 1], 1]);
  });

  it('while a change has waited ten seconds for a run that hangs', async () => {
    const { table, look, write } = await start({}, { requestTimeout: 15_000 });
    const { status, sizes } = await look();
    table.duration = 1e9;
    await write(1);
    table.duration = 0;
    await pass(10_000, 1000);
    expect(status()).toBe('stale');
    await pass(6000, 1000);
    expect([status(), sizes()]).toEqual(['live', [0, 1]]);
  });
});

it("ends its stream with the query's own error", async () => {
  const { table, look } = await start();
  table.error = new ActorwireError('NOT_FOUND', 'There is no such warehouse.');
  expect((await look()).failures).toMatchObject([{ code: 'NOT_FOUND' }]);
  expect(table.listeners.size).toBe(0);
});

describe('the answer to a request', () => {
  const timeOf = async (request: PromiseLike<unknown>, during: number) => {
    const began = Date.now();
    let time: number | undefined;
    void request.then(() => (time = Date.now() - began));
    await pass(during);
    return time;
  };

  it("comes after the caller's own write, past its throttle and with no poll", async () => {
    const { look, connect } = await start();
    const { client, sizes } = await look('a', connect(), 60_000);
    const seen: unknown[] = [];
    for (const id of [1, 2]) {
      void client.request('add', id).then(() => seen.push(sizes().at(-1)));
      await pass(0);
    }
    expect(seen).toEqual([1, 2]);
  });

  it('waits for a slow query, but a second at most, and not for one that fails', async () => {
    const { table, look } = await start();
    const { client } = await look();
    table.duration = 300;
    expect(await timeOf(client.request('add', 1), 1000)).toBe(300);
    table.duration = 5000;
    expect(await timeOf(client.request('add', 2), 1500)).toBe(1000);
    Object.assign(table, { duration: 0, error: new Error('No.') });
    await pass(10_000, 1000);
    expect(await timeOf(client.request('add', 3), 1500)).toBe(0);
  });

  it('shares one run with those that end together', async () => {
    const { table, look } = await start();
    const { client, sizes } = await look();
    expect(await timeOf(Promise.all(upTo(20).map((id) => client.request('add', id))), 0)).toBe(0);
    expect([table.runs.length, sizes()]).toEqual([2, [0, 20]]);
  });

  it('costs no look if it is readOnly, or if its client has no query', async () => {
    const { table, look, connect } = await start();
    const { client } = await look();
    const { looks } = table;
    expect(await timeOf(client.request('peek'), 0)).toBe(0);
    expect(await timeOf(connect().request('add', 1), 0)).toBe(0);
    expect(table.looks).toBe(looks);
  });
});
