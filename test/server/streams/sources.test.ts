import { concat, EMPTY, NEVER, Observable, of, Subject, throwError } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { ActorwireError } from 'actorwire';
import { localLink } from '../../../src/server/channel-node.js';
import type { BackplaneNode } from '../../../src/server/backplane.js';
import { toEntry, type Entry, type Publication } from '../../../src/server/feed/entry.js';
import {
  codes,
  fakeClock,
  join,
  nextTurn,
  numbers,
  proxyTo,
  record,
  serve,
  until,
  watch,
  watchLive,
} from '../../support/channel.js';
import { acme, fleet } from '../../support/fleet.js';

/** A source whose runs the test can see and feed. */
function manualSource<T>() {
  const runs: { params: unknown; values: Subject<T>; signal: AbortSignal }[] = [];
  const source = (params: unknown, { signal }: { signal: AbortSignal }) => {
    const values = new Subject<T>();
    runs.push({ params, values, signal });
    return values;
  };
  return { runs, source };
}

/** One numbering for several servers, in which a node can be made to miss entries. */
function memoryBackplane() {
  const nodes: BackplaneNode[] = [];
  let head = 0;
  let missed: Entry[] | undefined;
  const append = (entry: Entry) =>
    nodes.forEach((node) => (node.append(entry), setImmediate(node.flush)));
  return {
    kind: 'memory',
    async open(node: BackplaneNode) {
      nodes.push(node);
      node.restore({ epoch: 'shared', head, log: [], states: [] });
      const link = localLink(() => {});
      return {
        ...link,
        publish: (one: Publication) =>
          void (missed?.push(toEntry(++head, one)) ?? append(toEntry(++head, one))),
      };
    },
    fallBehind(isKept: boolean, publish: () => void) {
      const log: Entry[] = (missed = []);
      publish();
      missed = undefined;
      const states = log.filter(({ key }) => key !== undefined);
      for (const node of nodes)
        node.restore({ epoch: 'shared', head, log: isKept ? log : [], states });
    },
  };
}

const requests = { echo: (n: number) => n };

it('runs once for all watchers of equal params, from the first that is allowed', async () => {
  const { runs, source } = manualSource<{ id: string; n: number }>();
  const { server } = await serve(fleet, {
    streams: { vehicle: { allow: (id) => id !== 'secret', source } },
  });
  const [ann, bob] = [await join(server.url, fleet), await join(server.url, fleet)];
  await watch(ann.client.stream('vehicle', 'secret')).is('failed');
  const first = watch(ann.client.stream('vehicle', 'v1'));
  await until(() => runs.length);
  expect(first.statuses).toEqual(['loading']);
  runs[0]!.values.next({ id: 'v1', n: 1 });
  await first.is('live');
  const second = await watchLive(bob.client.stream('vehicle', 'v1'));
  runs[0]!.values.next({ id: 'v1', n: 2 });

  await until(() => first.values.length === 2 && second.values.length === 2);
  expect([first.values, second.values].map(numbers)).toEqual([
    [1, 2],
    [1, 2],
  ]);
  expect(runs.map(({ params }) => params)).toEqual(['v1']);
});

it.each([
  ['a value', () => 'a', ['a']],
  ['a promise', async () => 'a', ['a']],
  ['an Observable', () => of('a', 'b'), ['a', 'b']],
  ['a promise of an Observable', async () => of('a', 'b'), ['a', 'b']],
  [
    'an async iterable',
    async function* () {
      yield* ['a', 'b'];
    },
    ['a', 'b'],
  ],
  ['nothing', () => EMPTY, []],
])('answers as a handler does, with %s', async (_name, source, expected) => {
  const { server } = await serve(fleet, { streams: { notices: { source } } });
  const { client } = await join(server.url, fleet);
  const { values, gaps } = await watchLive(client.stream('notices'));
  await until(() => values.length === expected.length);
  expect([values, gaps]).toEqual([expected, []]);
});

it('keeps one order with broadcasts, on its own stream and on others', async () => {
  const { runs, source } = manualSource<string>();
  const { server } = await serve(fleet, { streams: { notices: { source } } });
  const { client } = await join(server.url, fleet);
  const heard: unknown[] = [];
  client.stream('notices').subscribe((text) => heard.push(text));
  client.stream('speed', 'v').subscribe((n) => heard.push(n));
  await watchLive(client.stream('notices'));
  server.stream('speed', 'v').broadcast(0, { except: server.peers[0] });
  runs[0]!.values.next('a');
  server.stream('speed', 'v').broadcast(1);
  server.stream('notices').broadcast('b');
  runs[0]!.values.next('c');
  server.stream('speed', 'v').broadcast(2);

  await until(() => heard.length === 5);
  expect(heard).toEqual(['a', 1, 'b', 'c', 2]);
});

it('gives a later watcher its history, and can have keys retired', async () => {
  const { server } = await serve(fleet, {
    streams: {
      speed: { source: () => of(1, 2, 3, 4, 5, 6) },
      vehicles: { source: () => of({ id: 'a', n: 1 }, { id: 'b', n: 1 }) },
    },
  });
  const [ann, bob] = [await join(server.url, fleet), await join(server.url, fleet)];
  const first = await watchLive(ann.client.stream('speed', 'v'));
  const second = await watchLive(bob.client.stream('speed', 'v'));
  const maps = record(ann.client.stream('vehicles', acme).latest$);
  await until(() => maps.length === 2);
  server.stream('vehicles', acme).retire('a');

  await until(() => maps.length === 3);
  expect([first.values.length, second.values]).toEqual([6, [2, 3, 4, 5, 6]]);
  expect(maps.map((map) => [...map.keys()].join())).toEqual(['', 'a,b', 'b']);
});

describe('is cancelled', () => {
  it('a second after its last watcher has left', async () => {
    fakeClock();
    const { runs, source } = manualSource<string>();
    const { server } = await serve(fleet, { streams: { notices: { source } }, requests });
    const { client } = await join(server.url, fleet);
    (await watchLive(client.stream('notices'))).stop();
    await until(() => server.stats().watchers.notices === 0);
    vi.advanceTimersByTime(999);
    expect(runs[0]!.values.observed).toBe(true);
    vi.advanceTimersByTime(1);

    expect([runs[0]!.values.observed, runs[0]!.signal.aborted]).toEqual([false, true]);
    expect(server.stats().queues.sources).toBe(0);
  });

  it.each([
    ['not by a brief cut, which loses nothing', 9000, 1, ['missed', 'next'], []],
    ['by a long cut, which is a gap', 10_000, 2, ['next'], ['expired']],
  ])('%s', async (_name, away, runCount, values, gaps) => {
    fakeClock();
    const { runs, source } = manualSource<string>();
    const { server } = await serve(fleet, { streams: { notices: { source } } });
    const proxy = await proxyTo(server.url);
    const { client } = await join(proxy.url, fleet);
    const notices = await watchLive(client.stream('notices'));
    proxy.goOffline();
    await until(() => server.peers.length === 0);
    runs[0]!.values.next('missed');
    vi.advanceTimersByTime(away);
    await notices.is('stale');
    proxy.goOnline();
    await until(() => vi.advanceTimersByTime(1) && notices.statuses.at(-1) === 'live');
    runs.at(-1)!.values.next('next');

    await until(() => notices.values.includes('next'));
    expect([runs.length, notices.values, notices.gaps]).toEqual([runCount, values, gaps]);
  });

  it('when the server closes, which leaves no timer', async () => {
    fakeClock();
    const { runs, source } = manualSource<string>();
    const { server } = await serve(fleet, { streams: { notices: { source } } });
    const { client } = await join(server.url, fleet);
    await watchLive(client.stream('notices'));
    await Promise.all([server.close(), client.close()]);

    expect([runs[0]!.signal.aborted, vi.getTimerCount()]).toEqual([true, 0]);
  });
});

describe('that fails', () => {
  it('is restarted with backoff, and its events are stale with a gap', async () => {
    fakeClock();
    const { runs, source } = manualSource<string>();
    const { server, errors } = await serve(fleet, { streams: { notices: { source } } });
    const { client } = await join(server.url, fleet);
    const notices = await watchLive(client.stream('notices'));
    runs[0]!.values.next('before');
    runs[0]!.values.error(new Error('hunter2'));
    await notices.is('stale');
    expect(runs).toHaveLength(1);
    vi.advanceTimersByTime(100);
    runs[1]!.values.error(new ActorwireError('UNAVAILABLE', 'Still down.'));
    vi.advanceTimersByTime(200);
    runs[2]!.values.next('after');

    await notices.is('live');
    expect(notices).toMatchObject({ values: ['before', 'after'], gaps: ['source'], failures: [] });
    expect(notices.statuses).toEqual(['loading', 'live', 'stale', 'live']);
    expect(errors).toMatchObject([{ code: 'FAILED', cause: { message: 'hunter2' } }]);
  });

  it('has a gap for each run that gave something', async () => {
    let run = 0;
    const source = () => concat(of(++run), run < 3 ? throwError(() => new Error('Down.')) : NEVER);
    const { server, errors } = await serve(fleet, { streams: { speed: { source } } });
    const { client } = await join(server.url, fleet);
    const heard: unknown[] = [];
    client.stream('speed', 'v').subscribe((n) => heard.push(n));
    client.stream('speed', 'v').gaps$.subscribe(() => heard.push('gap'));

    await until(() => heard.includes(3));
    expect([heard, errors.length]).toEqual([[1, 'gap', 2, 'gap', 3], 2]);
  });

  it('keeps its states while stale, and then has only those of the new run', async () => {
    fakeClock();
    const { runs, source } = manualSource<{ id: string; n: number }>();
    const { server } = await serve(fleet, { streams: { vehicles: { source } } });
    const { client } = await join(server.url, fleet);
    const maps = record(client.stream('vehicles', acme).latest$);
    const list = watch(client.stream('vehicles', acme));
    await until(() => runs.length);
    ['a', 'b'].forEach((id) => runs[0]!.values.next({ id, n: 1 }));
    await list.is('live');
    runs[0]!.values.next({ id: 'a', n: 'no number' as never });
    await list.is('stale');
    expect([maps.at(-1)!.size, runs[0]!.signal.aborted]).toEqual([2, true]);
    vi.advanceTimersByTime(100);
    runs[1]!.values.next({ id: 'b', n: 2 });

    await list.is('live');
    expect([[...maps.at(-1)!.values()], list.gaps]).toEqual([[{ id: 'b', n: 2 }], []]);
  });

  it('with an error for the client ends the stream, after what it had given', async () => {
    const notFound = new ActorwireError('NOT_FOUND', 'There is no such thing.');
    const source = vi.fn(() =>
      concat(
        of('last words'),
        throwError(() => notFound),
      ),
    );
    const { server, errors } = await serve(fleet, { streams: { notices: { source } } });
    const { client } = await join(server.url, fleet);
    const notices = watch(client.stream('notices'));

    await notices.is('failed');
    expect(notices).toMatchObject({ values: ['last words'], failures: [{ code: 'NOT_FOUND' }] });
    expect([source.mock.calls.length, server.stats().queues.sources, errors]).toEqual([1, 0, []]);
  });
});

it("a client that moves to another node ends with that source's keys, even if it is cut again first", async () => {
  const [first, second] = [
    manualSource<{ id: string; n: number }>(),
    manualSource<{ id: string; n: number }>(),
  ];
  const backplane = memoryBackplane();
  const [near, far] = await Promise.all(
    [first, second].map(({ source }) =>
      serve(fleet, { backplane, streams: { vehicles: { source } }, requests }),
    ),
  );
  const proxy = await proxyTo(near!.server.url);
  const { client, states } = await join(proxy.url, fleet);
  const maps = record(client.stream('vehicles', acme).latest$);
  await until(() => first.runs.length);
  first.runs[0]!.values.next({ id: 'old', n: 1 });
  await until(() => maps.length === 2);
  proxy.retarget(far!.server.url);
  for (const connections of [2, 3]) {
    proxy.cut();
    await until(() => states.filter((state) => state === 'open').length === connections);
    await client.request('echo', 1);
  }
  second.runs[0]!.values.next({ id: 'new', n: 2 });

  await until(() => maps.at(-1)!.has('new'));
  expect([...maps.at(-1)!.keys()]).toEqual(['new']);
});

it.each([
  ['that can be replayed arrive', true, ['missed'], []],
  ['that are lost are a gap', false, [], ['restart']],
])(
  "after its node fell behind, broadcasts to a source's stream %s",
  async (_name, isKept, values, gaps) => {
    const backplane = memoryBackplane();
    const { server } = await serve(fleet, {
      backplane,
      streams: {
        notices: { source: () => NEVER },
        vehicles: { source: () => of({ id: 'own', n: 0 }) },
      },
    });
    const { client } = await join(server.url, fleet);
    const notices = await watchLive(client.stream('notices'));
    const vehicles = await watchLive(client.stream('vehicles', acme));
    backplane.fallBehind(isKept, () => {
      server.stream('notices').broadcast('missed');
      server.stream('vehicles', acme).broadcast({ id: 'broadcast', n: 2 });
    });

    await until(() => vehicles.values.some(({ id }) => id === 'broadcast'));
    await Promise.all([
      vehicles.is('live'),
      until(() => notices.values.length + notices.gaps.length),
    ]);
    expect([notices.values, notices.gaps]).toEqual([values, gaps]);
  },
);

it('past maxSources a stream is refused, unless a source has no watcher', async () => {
  const source = () => new Observable<number>();
  const { server } = await serve(fleet, { maxSources: 1, streams: { speed: { source } } });
  const { client } = await join(server.url, fleet);
  const first = await watchLive(client.stream('speed', 'a'));
  const second = watch(client.stream('speed', 'b'));
  await second.is('failed');
  first.stop();
  await nextTurn();
  await watchLive(client.stream('speed', 'b'));

  expect(codes(second.failures)).toEqual(['OVERLOADED']);
  expect(server.stats()).toMatchObject({ queues: { sources: 1 }, refusals: { maxSources: 1 } });
});

it('aborts the signal of a run that has failed, and of one that has completed', async () => {
  fakeClock();
  const { runs, source } = manualSource<string>();
  const { server } = await serve(fleet, { streams: { notices: { source } } });
  const { client } = await join(server.url, fleet);
  const notices = await watchLive(client.stream('notices'));
  runs[0]!.values.error(new Error('It is down.'));
  await until(() => runs[1] || !vi.advanceTimersByTime(50));
  runs[1]!.values.complete();
  expect(runs.map(({ signal }) => signal.aborted)).toEqual([true, false]);
  notices.stop();

  await until(() => server.stats().queues.sources === 0 || !vi.advanceTimersByTime(50));
  expect(runs[1]!.signal.aborted).toBe(true);
});

it('passes on a broadcast that was accepted, though sources hold maxKeys keys', async () => {
  const source = () => concat(of({ id: 'a', n: 0 }), NEVER);
  const { server, errors } = await serve(fleet, { maxKeys: 1, streams: { vehicles: { source } } });
  const { client } = await join(server.url, fleet);
  const vehicles = await watchLive(client.stream('vehicles', acme));
  server.stream('vehicles', acme).broadcast({ id: 'b', n: 1 });
  await until(() => vehicles.values.length === 2 || errors.length);
  expect([numbers(vehicles.values), errors]).toEqual([[0, 1], []]);
});

it("puts a key's broadcast back in place of what a failed run gave, for every peer", async () => {
  const { runs, source } = manualSource<{ id: string; n: number }>();
  const { server } = await serve(fleet, { streams: { vehicles: { source } } });
  const { client } = await join(server.url, fleet);
  server.stream('vehicles', acme).broadcast({ id: 'a', n: 1 }, { except: server.peers[0] });
  const maps = record(client.stream('vehicles', acme).latest$);
  const vehicles = watch(client.stream('vehicles', acme));
  await until(() => runs[0]);
  runs[0]!.values.next({ id: 'a', n: 2 });
  await vehicles.is('live');
  runs[0]!.values.error(new Error('It is down.'));
  await vehicles.is('stale');
  await until(() => runs[1]);
  runs[1]!.values.next({ id: 'b', n: 3 });

  await vehicles.is('live');
  expect(numbers([...maps.at(-1)!.values()])).toEqual([1, 3]);
});

it('sends nothing that a source gives once the server has begun to close', async () => {
  const { runs, source } = manualSource<string>();
  const { server } = await serve(fleet, { streams: { notices: { source } } });
  const { client, reaches } = await join(server.url, fleet);
  const notices = await watchLive(client.stream('notices'));
  runs[0]!.values.next('before');
  void server.close();
  runs[0]!.values.next('after');
  await reaches('reconnecting');
  expect(notices.values).toEqual(['before']);
});
