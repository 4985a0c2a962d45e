import { firstValueFrom } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import { StatusWs } from 'actorwire/node';
import {
  bareSocket,
  codes,
  fakeClock,
  join,
  nextTurn,
  numbers,
  proxyTo,
  rawV1,
  record,
  serve,
  until,
  upTo,
  watch,
  watchLive,
} from '../../support/channel.js';
import { acme, allOpen, fleet } from '../../support/fleet.js';

it('events and states of several streams arrive over one socket, in one order', async () => {
  const { server } = await serve(fleet);
  const proxy = await proxyTo(server.url);
  const { client } = await join(proxy.url, fleet);
  const streams = [
    client.stream('vehicles', acme),
    client.stream('alarms', acme),
    client.stream('vehicle', 'v1'),
  ] as const;
  const heard: number[] = [];
  for (const stream of streams) (stream as (typeof streams)[1]).subscribe(({ n }) => heard.push(n));
  await Promise.all(streams.map((stream) => watchLive<unknown>(stream)));
  for (const n of upTo(300)) {
    if (n % 3 === 0) server.stream('vehicles', acme).broadcast({ id: `v${n % 7}`, n });
    if (n % 3 === 1) server.stream('alarms', acme).broadcast({ n });
    if (n % 3 === 2) server.stream('vehicle', 'v1').broadcast({ id: 'v1', n });
    server.stream('alarms', { tenant: 'other' }).broadcast({ n: -1 });
  }

  await until(() => heard.length >= 300);
  expect(heard).toEqual(upTo(300));
  expect(proxy.connections).toBe(1);
});

it('params are equal when their parsed values are, and give the same object', async () => {
  const { server } = await serve(fleet);
  const { client } = await join(server.url, fleet);
  const alarms = client.stream('alarms', { region: 'eu', tenant: 'acme' });
  const { values } = await watchLive(alarms);
  server.stream('alarms', { tenant: 'acme', region: 'us' }).broadcast({ n: 1 });
  server.stream('alarms', acme).broadcast({ n: 2 });

  await until(() => values.length);
  expect(numbers(values)).toEqual([2]);
  expect(client.stream('alarms', acme)).toBe(alarms);
  expect(client.stream('alarms', { tenant: 'other' })).not.toBe(alarms);
});

it('a stream of states starts with a snapshot, tells loading from empty, and retires keys', async () => {
  const { server } = await serve(fleet);
  const vehicles = server.stream('vehicles', acme);
  ['a', 'b'].forEach((id) => vehicles.broadcast({ id, n: 1 }));
  const { client } = await join(server.url, fleet);
  const list = client.stream('vehicles', acme);
  const [maps, a] = [record(list.latest$), record(list.latestOf('a'))];
  const { statuses } = await watchLive(list);
  const empty = await watchLive(client.stream('vehicles', { tenant: 'nobody' }));
  vehicles.retire('a');

  await until(() => maps.length === 3);
  expect(maps.map((map) => [...map.keys()].join())).toEqual(['', 'a,b', 'b']);
  expect(a).toEqual([undefined, { id: 'a', n: 1 }, undefined]);
  expect([statuses, empty.statuses, empty.values]).toEqual([statuses, ['loading', 'live'], []]);
});

it('a stream of one state keeps its latest value, until that is retired', async () => {
  const { server } = await serve(fleet);
  const vehicle = server.stream('vehicle', 'v1');
  [1, 2].forEach((n) => vehicle.broadcast({ id: `any ${n}`, n }));
  const { client } = await join(server.url, fleet);
  const latest = record(client.stream('vehicle', 'v1').latest$);
  await until(() => latest.length === 2);
  vehicle.retire();

  await until(() => latest.length === 3);
  expect(latest).toEqual([undefined, { id: 'any 2', n: 2 }, undefined]);
});

it('a stream is stale while the client is away, and then goes on with no loss', async () => {
  const { server } = await serve(fleet);
  const proxy = await proxyTo(server.url);
  const { client, gaps } = await join(proxy.url, fleet);
  const notices = await watchLive(client.stream('notices'));
  const vehicle = await watchLive(client.stream('vehicle', 'v1'));
  proxy.goOffline();
  await notices.is('stale');
  for (const n of [1, 2]) {
    server.stream('notices').broadcast(`notice ${n}`);
    server.stream('vehicle', 'v1').broadcast({ id: 'v1', n });
  }
  proxy.goOnline();

  await vehicle.is('live');
  await until(() => notices.values.length === 2);
  expect([notices.values, numbers(vehicle.values), gaps]).toEqual([
    ['notice 1', 'notice 2'],
    [2],
    [],
  ]);
  expect(notices.statuses).toEqual(['loading', 'live', 'stale', 'live']);
});

it('a gap goes to the streams that it concerns, and to the client once', async () => {
  const { server } = await serve(fleet, { replay: { maxMessages: 2 } });
  const proxy = await proxyTo(server.url);
  const { client, gaps } = await join(proxy.url, fleet);
  const [alarms, other, notices] = await Promise.all([
    watchLive(client.stream('alarms', acme)),
    watchLive(client.stream('alarms', { tenant: 'other' })),
    watchLive(client.stream('notices')),
  ]);
  proxy.goOffline();
  await until(() => server.peers.length === 0);
  server.stream('alarms', { tenant: 'other' }).broadcast({ n: 0 });
  upTo(5).forEach((n) => server.stream('alarms', acme).broadcast({ n }));
  await nextTurn();
  proxy.goOnline();

  await until(() => alarms.values.length === 2);
  expect([alarms.gaps, other.gaps, notices.gaps]).toEqual([['expired'], ['expired'], []]);
  expect([numbers(alarms.values), gaps]).toEqual([[3, 4], [{ reason: 'expired' }]]);
});

it('a burst larger than the replay log reaches a client that also watches states', async () => {
  const { server } = await serve(fleet, { replay: { maxMessages: 5 } });
  const { client, gaps } = await join(server.url, fleet);
  await watchLive(client.stream('vehicles', acme));
  const { values } = await watchLive(client.stream('alarms', acme));
  upTo(200).forEach((n) => server.stream('alarms', acme).broadcast({ n }));

  await until(() => values.at(-1)?.n === 199);
  expect([numbers(values), gaps]).toEqual([upTo(200), []]);
});

describe('a stream that the two ends do not agree on', () => {
  const newer = defineChannel({
    streams: {
      ...fleet.streams!,
      trips: defineStream({ event: z.string() }),
      vehicle: defineStream({ params: z.number(), state: z.string() }),
    },
  });

  it('fails alone, with the cause', async () => {
    const { server } = await serve(fleet);
    const { client } = await join(server.url, newer);
    const [trips, vehicle] = [watch(client.stream('trips')), watch(client.stream('vehicle', 7))];
    const notices = await watchLive(client.stream('notices'));

    expect([trips.statuses, vehicle.statuses]).toEqual([0, 1].map(() => ['loading', 'failed']));
    expect([...trips.failures, ...vehicle.failures]).toMatchObject([
      { code: 'INVALID', message: 'The channel has no stream "trips".' },
      { code: 'INVALID', message: expect.stringContaining('streams.vehicle.params') },
    ]);
    expect([notices.failures, client.state]).toEqual([[], 'open']);
    expect(await firstValueFrom(client.stream('trips').status$)).toBe('failed');
  });

  it("gives a gap for an event that the client's contract cannot read", async () => {
    const { server } = await serve(fleet);
    const older = defineChannel({ streams: { notices: defineStream({ event: z.enum(['a']) }) } });
    const { client, errors } = await join(server.url, older);
    const heard: string[] = (await watchLive(client.stream('notices'))).values;
    client.stream('notices').gaps$.subscribe(({ reason }) => heard.push(reason));
    ['new', 'a'].forEach((text) => server.stream('notices').broadcast(text));

    await until(() => heard.length === 2);
    expect([heard, codes(errors)]).toEqual([['invalid', 'a'], ['INVALID']]);
  });
});

it('refuses a wrong name, params, message or option where it is given', async () => {
  const { server } = await serve(fleet);
  const { client } = await join(server.url, fleet);
  const long = 'x'.repeat(3000);

  // @ts-expect-error -- there is no such stream
  expect(() => client.stream('nope')).toThrow('no stream "nope"');
  // @ts-expect-error -- there is no such stream
  expect(() => server.stream('nope')).toThrow('no stream "nope"');
  // @ts-expect-error -- the params are missing
  expect(() => client.stream('vehicle')).toThrow('streams.vehicle.params');
  // @ts-expect-error -- the params are of another type
  expect(() => server.stream('vehicle', 7)).toThrow('streams.vehicle.params');
  // @ts-expect-error -- the message is of another type
  expect(() => server.stream('notices').broadcast(7)).toThrow('streams.notices');
  // @ts-expect-error -- events have no keys
  expect(() => server.stream('notices').retire('a')).toThrow('Only a stream of states');
  // @ts-expect-error -- the key is missing
  expect(() => server.stream('vehicles', acme).retire()).toThrow('The key');
  // @ts-expect-error -- events cannot be throttled
  expect(() => client.stream('alarms', acme, { throttle: 5 })).toThrow('throttle');
  // @ts-expect-error -- the channel has no toClient
  expect(() => server.broadcast('a')).toThrow('has no toClient');
  expect(() => client.stream('vehicle', 'a', { throttle: -1 })).toThrow('throttle');
  expect(() => client.stream('vehicle', long)).toThrow('over 2048 characters');
  // @ts-expect-error -- a stream is of states or of events
  expect(() => defineStream({ state: z.int(), event: z.int() })).toThrow('A stream must be');
  expect(() => defineStream({ event: z.int(), history: {} })).toThrow('history.maxMessages');
});

it('a subscription that is too large for the server fails alone', async () => {
  const { server } = await serve(fleet, { maxMessageSize: 1024 });
  const { client, states } = await join(server.url, fleet);
  const large = watch(client.stream('vehicle', 'x'.repeat(1500)));
  await watchLive(client.stream('notices'));

  await large.is('failed');
  expect([codes(large.failures), states]).toEqual([['TOO_LARGE'], ['connecting', 'open']]);
});

it('no stream reaches a topic, a plain peer or a client that did not ask', async () => {
  const mixed = defineChannel({ ...fleet, toClient: z.string() });
  const { server } = await serve(mixed);
  const { client, messages } = await join(server.url, mixed);
  const names = ['notices', 'undefined', '7:noticesundefined', '"v1"'];
  const topics = await Promise.all(names.map((name) => watchLive(client.topic(name))));
  const plain = await bareSocket(server.url);
  const released = await rawV1(server.url);
  await watchLive((await join(server.url, mixed)).client.stream('notices'));
  server.stream('notices').broadcast('private');
  server.stream('speed', 'v1').broadcast(1);
  server.broadcast('public');

  await until(() => messages.length && plain.texts.length && released.frames('msg').length);
  expect([messages, plain.parsed(), topics.flatMap(({ values }) => values)]).toEqual([
    ['public'],
    ['public'],
    [],
  ]);
  expect(released.texts.join()).not.toContain('private');
});

describe('allow', () => {
  const authenticate = ({ token }: { token: string | undefined }) => ({ tenant: token });

  it('decides with the parsed params and the identity, and is asked again on a reconnect', async () => {
    let isBanned = false;
    const server = await StatusWs.listen(fleet, {
      authenticate,
      streams: {
        ...allOpen,
        alarms: { allow: ({ tenant }, { peer }) => !isBanned && tenant === peer.identity.tenant },
      },
    });
    const proxy = await proxyTo(server.url);
    const { client } = await join(proxy.url, fleet, { token: () => 'acme' });
    const other = watch(client.stream('alarms', { tenant: 'other' }));
    const own = await watchLive(client.stream('alarms', acme));
    isBanned = true;
    proxy.cut();
    server.stream('alarms', acme).broadcast({ n: 1 });

    await own.is('failed');
    await server.close();
    expect([codes(other.failures), codes(own.failures)]).toEqual([
      ['UNAUTHORIZED'],
      ['UNAUTHORIZED'],
    ]);
    expect(own.values).toEqual([]);
  });

  it('is needed for every stream where there is authenticate', async () => {
    const { vehicles, vehicle, alarms, speed } = allOpen;
    const streams = { vehicles, vehicle, alarms, speed };
    const refused = [
      // @ts-expect-error -- no stream has a rule
      StatusWs.listen(fleet, { authenticate }),
      // @ts-expect-error -- one stream has none
      StatusWs.listen(fleet, { authenticate, streams }),
      StatusWs.listen(fleet, {
        authenticate,
        // @ts-expect-error -- a source is no rule
        streams: { ...streams, notices: { source: () => '' } },
      }),
    ];
    for (const listening of refused) await expect(listening).rejects.toThrow('needs an "allow"');
    // @ts-expect-error -- there is no such stream
    await expect(StatusWs.listen(fleet, { streams: { nope: {} } })).rejects.toThrow('"nope"');
  });
});

describe('except', () => {
  it('leaves one peer out, also in a replay and in history', async () => {
    const { server } = await serve(fleet);
    const proxy = await proxyTo(server.url);
    const sender = await join(proxy.url, fleet);
    const [except] = server.peers;
    const speed = server.stream('speed', 'v1');
    speed.broadcast(1, { except });
    const own = await watchLive(sender.client.stream('speed', 'v1'));
    const other = await watchLive((await join(server.url, fleet)).client.stream('speed', 'v1'));
    speed.broadcast(2, { except });
    speed.broadcast(3);
    await until(() => own.values.length);
    proxy.cut();
    speed.broadcast(4, { except });
    speed.broadcast(5);

    await until(() => own.values.includes(5) && other.values.includes(5));
    expect([own.values, other.values, own.gaps]).toEqual([[3, 5], [1, 2, 3, 4, 5], []]);
  });

  it('does not spoil the next change of a state', async () => {
    const { server } = await serve(fleet);
    const { client } = await join(server.url, fleet);
    const { values } = await watchLive(client.stream('vehicle', 'v1'));
    const vehicle = server.stream('vehicle', 'v1');
    const updates = [
      [{ id: 'v1', n: 1, pad: 'a'.repeat(50) }, {}],
      [{ id: 'v1', n: 1, pad: 'b'.repeat(50) }, { except: server.peers[0] }],
      [{ id: 'v1', n: 2, pad: 'b'.repeat(50) }, {}],
    ] as const;
    for (const [state, options] of updates) {
      vehicle.broadcast(state, options);
      await nextTurn();
    }

    await until(() => values.length === 2);
    expect(values).toEqual([updates[0][0], updates[2][0]]);
  });
});

it("presence lists a stream's watchers once each, and leaves topics alone", async () => {
  const { server } = await serve(fleet);
  const present = record(server.stream('vehicle', 'v1').presence());
  const { client } = await join(server.url, fleet);
  const [quick, slow] = await Promise.all([
    watchLive(client.stream('vehicle', 'v1')),
    watchLive(client.stream('vehicle', 'v1', { throttle: 100 })),
  ]);
  quick.stop();
  await nextTurn();
  await client.request('echo', 1).catch(() => {});
  expect(present.at(-1)).toEqual([{ id: server.peers[0]!.id, identity: undefined }]);
  expect(await firstValueFrom(server.presence('"v1"'))).toEqual([]);
  slow.stop();

  await until(() => present.at(-1)!.length === 0);
});

describe('throttle', () => {
  it('gives at most one update for each key in its time, and always the last', async () => {
    fakeClock();
    const { server } = await serve(fleet, { requests: { echo: (n) => n } });
    const { client } = await join(server.url, fleet);
    const slow = await watchLive(client.stream('vehicles', acme, { throttle: 500 }));
    const all = await watchLive(client.stream('vehicles', acme));
    const counts = [];
    for (const n of upTo(12)) {
      for (const id of ['a', 'b']) server.stream('vehicles', acme).broadcast({ id, n });
      await client.request('echo', n);
      vi.advanceTimersByTime(100);
      await client.request('echo', n);
      counts.push(slow.values.length);
    }
    vi.advanceTimersByTime(300);

    await until(() => slow.values.length === 6);
    expect(counts).toEqual([0, 0, 0, 0, 2, 2, 2, 2, 2, 4, 4, 4]);
    expect(numbers(slow.values)).toEqual([4, 4, 9, 9, 11, 11]);
    expect([all.values.length, server.stats().skipped]).toEqual([24, 18]);
  });

  it('leaves a later watcher of the same params every update', async () => {
    const { server } = await serve(fleet);
    const { client } = await join(server.url, fleet);
    await watchLive(client.stream('vehicle', 'v', { throttle: 60_000 }));
    const { values } = await watchLive(client.stream('vehicle', 'v'));
    [1, 2].forEach((n) => server.stream('vehicle', 'v').broadcast({ id: 'v', n }));

    await until(() => values.at(-1)?.n === 2);
    expect(numbers(values)).toEqual([1, 2]);
  });

  it('sends the last update before the server closes', async () => {
    const { server } = await serve(fleet);
    const { client } = await join(server.url, fleet);
    const { values, is } = await watchLive(client.stream('vehicle', 'v', { throttle: 60_000 }));
    server.stream('vehicle', 'v').broadcast({ id: 'v', n: 1 });
    await server.close();

    await is('stale');
    expect(numbers(values)).toEqual([1]);
  });
});

it('leaving streams makes room for as many others in the same turn', async () => {
  const { server } = await serve(fleet, { maxTopics: 10 });
  const { client } = await join(server.url, fleet);
  const open = (from: number) => upTo(10, from).map((n) => watch(client.stream('vehicle', `${n}`)));
  const first = open(0);
  await Promise.all(first.map(({ is }) => is('live')));
  for (const { stop } of first) stop();
  const second = open(10);
  await until(() => second.every(({ statuses }) => statuses.length > 1));
  expect(second.map(({ statuses }) => statuses[1])).toEqual(upTo(10).map(() => 'live'));
});
