import { createHash } from 'node:crypto';
import { Subject } from 'rxjs';
import { expect, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import {
  dial,
  fakeClock,
  join,
  nextTurn,
  numbers,
  proxyTo,
  record,
  serve,
  until,
  upTo,
  watch,
  watchLive,
} from '../../support/channel.js';
import { acme, fleet } from '../../support/fleet.js';
import { seededRandom } from '../../support/seeded-random.js';
import { slowLink } from '../../support/slow-link.js';

const Item = z.object({
  id: z.int(),
  a: z.int(),
  b: z.int().optional(),
  list: z.array(z.int()),
  pad: z.string(),
});
type Item = z.infer<typeof Item>;
const items = defineStream({ state: Item, key: ({ id }) => id });
const mixed = defineChannel({
  toClient: Item,
  key: ({ id }) => id,
  streams: {
    items,
    sourcedItems: items,
    events: defineStream({ event: z.int() }),
    sourcedEvents: defineStream({ event: z.int() }),
    kept: defineStream({ event: z.int(), history: { maxMessages: 10_000 } }),
  },
});

it.each([1, 2, 3])(
  'through random cuts and stalls, every client of mixed streams ends equal to the server (seed %i)',
  { timeout: 120_000 },
  async (seed) => {
    const random = seededRandom(seed);
    const pick = (count: number) => Math.floor(random() * count);
    const sources = { items: new Subject<Item>(), events: new Subject<number>() };
    const { server, errors } = await serve(mixed, {
      streams: {
        sourcedItems: { source: () => sources.items },
        sourcedEvents: { source: () => sources.events },
        items: { allow: async () => (await nextTurn(), true) },
      },
    });
    const truth = {
      main: new Map<string, Item>(),
      items: new Map<string, Item>(),
      sourced: new Map<string, Item>(),
    };
    const change = (states: Map<string, Item>, send: (item: Item) => void, id = pick(150)) => {
      const old = states.get(`${id}`) ?? { id, a: 0, list: [], pad: `${'pad '.repeat(10)}${id}` };
      const list = random() < 0.2 ? upTo(pick(4)).map(() => pick(3)) : old.list;
      const item = { id, a: pick(3), ...(random() < 0.5 && { b: pick(3) }), list, pad: old.pad };
      states.set(`${id}`, item);
      send(item);
    };
    const connectOne = async (throttle: number | undefined) => {
      const proxy = await proxyTo(server.url);
      const {
        client,
        gaps,
        errors: told,
      } = dial(proxy.url, mixed, { backoff: { initial: 1, max: 4, random } });
      const maps = {
        main: record(client.latest$),
        items: record(client.stream('items', undefined, { throttle }).latest$),
        sourced: record(client.stream('sourcedItems', undefined, { throttle }).latest$),
      };
      const lists = [
        watch(client.stream('events')),
        watch(client.stream('sourcedEvents')),
        watch(client.stream('kept')),
      ];
      return { proxy, client, gaps, told, maps, lists };
    };
    const clients = await Promise.all([undefined, undefined, 15].map(connectOne));
    await Promise.all(clients.flatMap(({ lists }) => lists.map(({ is }) => is('live'))));
    let count = 0;

    for (const round of upTo(120)) {
      if (round === 60) clients.push(await connectOne(undefined));
      const { proxy, client } = clients[pick(clients.length)]!;
      const way = (['up', 'down', 'both'] as const)[pick(3)];
      const fault = random();
      if (fault < 0.3) proxy.stall(way);
      else if (fault < 0.5) proxy.swallow(way);
      for (let left = pick(4) + 1; left > 0; left--) {
        for (let burst = random() < 0.1 ? 120 : pick(6); burst > 0; burst--) {
          change(truth.items, server.stream('items').broadcast);
        }
        change(truth.main, (item) => server.broadcast(item), pick(5));
        change(truth.sourced, (item) => sources.items.next(item), pick(20));
        const retired = `${pick(600)}`;
        if (truth.items.delete(retired)) server.stream('items').retire(retired);
        server.stream('events').broadcast(count);
        server.stream('kept').broadcast(count);
        sources.events.next(count++);
        for (let turns = pick(3); turns > 0; turns--) await nextTurn();
      }
      if (fault < 0.15) proxy.release();
      else if (fault < 0.8) proxy[random() < 0.5 ? 'cut' : 'halfOpen']();
      if (random() < 0.7) await until(() => client.state === 'open');
    }

    for (const [index, { proxy, maps, lists, gaps, told }] of clients.entries()) {
      const shown = () =>
        Object.fromEntries(Object.entries(maps).map(([name, seen]) => [name, seen.at(-1)]));
      await vi.waitFor(() => expect(shown()).toEqual(truth), 25_000);
      await until(() => lists[2]!.values.length >= count);
      expect(lists[2]!.values).toEqual(upTo(count));
      for (const { values, is } of lists.slice(0, 2)) {
        await is('live');
        await until(() => index === 3 || values.at(-1) === count - 1);
        expect(values).toEqual(upTo(values.length, index < 3 ? 0 : values[0]));
      }
      expect([gaps, told.filter(({ code }) => code !== 'UNAVAILABLE')]).toEqual([[], []]);
      expect(proxy.connections).toBeGreaterThan(3);
    }
    expect(errors).toEqual([]);
  },
);

const noise = (n: number) => createHash('sha256').update(String(n)).digest('base64');

/** Watches vehicles, whose `n` is their time, and alarms, over a link that carries some bytes each tick. */
async function watchSlowly(url: string) {
  const link = slowLink();
  const joining = join(url, fleet, link).then(async ({ client, gaps }) => ({
    gaps,
    vehicles: await watchLive(client.stream('vehicles', acme)),
    alarms: await watchLive(client.stream('alarms', acme)),
  }));
  let isLive = false;
  void joining.then(() => (isLive = true));
  await until(() => link.carry(1e9) && isLive);
  const watched = await joining;
  const [start, shownAt] = [performance.now(), new Map<string, number>()];
  return {
    ...watched,
    async tick(bytes: number) {
      for (let turn = 0; turn < 4; turn++) await nextTurn();
      vi.advanceTimersByTime(20);
      link.carry(bytes);
      for (const { id, n } of watched.vehicles.values.splice(0)) shownAt.set(id, n);
    },
    ageOf: (keys: string[]) =>
      performance.now() - Math.min(...keys.map((key) => shownAt.get(key) ?? start)),
  };
}

it.each(['broadcasts', 'a source'])(
  'on a slow link, many small states stay fresh beside large events from %s',
  async (origin) => {
    fakeClock();
    const large = new Subject<{ n: number; pad: string }>();
    const hasSource = origin === 'a source';
    const { server } = await serve(fleet, {
      streams: hasSource ? { alarms: { source: () => large } } : {},
    });
    if (!hasSource) large.subscribe(server.stream('alarms', acme).broadcast);
    const { vehicles, alarms, tick, ageOf } = await watchSlowly(server.url);
    const keys = upTo(100).map(String);
    let [states, oldest] = [0, 0];

    for (let n = 0; n < 750; n++) {
      for (let count = 20; count > 0; count--)
        server
          .stream('vehicles', acme)
          .broadcast({ id: keys[states++ % 100]!, n: performance.now() });
      large.next({
        n,
        pad: upTo(45)
          .map((part) => noise(n * 45 + part))
          .join(''),
      });
      await tick(600);
      oldest = Math.max(oldest, ageOf(keys));
    }

    expect(oldest).toBeLessThan(2000);
    expect([vehicles.statuses.at(-1), alarms.values.length > 80]).toEqual(['live', true]);
  },
);

it('a slow check of one stream holds the others back for a second at most', async () => {
  fakeClock();
  let allow!: (isAllowed: boolean) => void;
  const verdict = new Promise<boolean>((resolve) => (allow = resolve));
  let isSlow = false;
  const { server } = await serve(fleet, {
    streams: { alarms: { allow: () => !isSlow || verdict } },
  });
  const proxy = await proxyTo(server.url);
  const { client, gaps } = await join(proxy.url, fleet);
  const alarms = await watchLive(client.stream('alarms', acme));
  const notices = await watchLive(client.stream('notices'));
  isSlow = true;
  proxy.cut();
  await notices.is('stale');
  await until(() => notices.statuses.at(-1) === 'live' || !vi.advanceTimersByTime(10));
  server.stream('alarms', acme).broadcast({ n: 1 });
  server.stream('notices').broadcast('hello');
  vi.advanceTimersByTime(1000);

  await until(() => notices.values.length);
  allow(true);
  await until(() => alarms.values.length);
  expect([notices.values, numbers(alarms.values), gaps]).toEqual([['hello'], [1], []]);
});

it.each([
  ['events flood it', 2, 20],
  ['states flood it', 40, 1],
  ['both flood it', 40, 20],
])(
  'on a slow link where %s, states stay fresh and every event arrives',
  async (_name, statesPerTick, eventsPerTick) => {
    fakeClock();
    const { server } = await serve(fleet);
    const { alarms, gaps, tick, ageOf } = await watchSlowly(server.url);
    const keys = upTo(5).map(String);
    let [states, events, oldest] = [0, 0, 0];

    for (let left = 400; left > 0; left--) {
      for (let count = statesPerTick; count > 0; count--) {
        server
          .stream('vehicles', acme)
          .broadcast({ id: keys[states++ % 5]!, n: performance.now(), pad: noise(states) });
      }
      for (let count = eventsPerTick; count > 0; count--)
        server.stream('alarms', acme).broadcast({ n: events++, pad: noise(-events) });
      await tick(300);
      oldest = Math.max(oldest, ageOf(keys));
    }
    const arrivedMeanwhile = alarms.values.length;
    while (alarms.values.length < events) await tick(1e9);

    expect(oldest).toBeLessThan(2000);
    // The link carries about three messages a tick, of which events are due half.
    expect(arrivedMeanwhile).toBeGreaterThan(350);
    expect([numbers(alarms.values), gaps]).toEqual([upTo(events), []]);
  },
);
