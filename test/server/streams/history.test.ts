import { expect, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import {
  dial,
  fakeClock,
  join,
  nextTurn,
  proxyTo,
  record,
  serve,
  until,
  upTo,
  watch,
  watchLive,
} from '../../support/channel.js';
import { fleet } from '../../support/fleet.js';
import { slowLink } from '../../support/slow-link.js';

const log = defineChannel({
  streams: {
    lines: defineStream({
      params: z.string(),
      event: z.tuple([z.int(), z.string()]),
      history: { maxMessages: 400 },
    }),
    level: defineStream({ state: z.int() }),
  },
});

it('a newcomer has the last events by the time it is live, whatever the replay limit', async () => {
  const { server } = await serve(fleet, { replay: { maxMessages: 1 } });
  upTo(9).forEach((n) => server.stream('speed', 'v1').broadcast(n));
  server.stream('speed', 'v2').broadcast(-1);
  const { client } = await join(server.url, fleet);
  const { values, gaps } = await watchLive(client.stream('speed', 'v1'));
  expect(values).toEqual([4, 5, 6, 7, 8]);
  server.stream('speed', 'v1').broadcast(9);

  await until(() => values.length === 6);
  expect([values, gaps]).toEqual([upTo(6, 4), []]);
});

it('history waits for a subscriber that comes only once the stream is live', async () => {
  const { server } = await serve(fleet);
  upTo(2).forEach((n) => server.stream('speed', 'v1').broadcast(n));
  const { client } = await join(server.url, fleet);
  const statuses = record(client.stream('speed', 'v1').status$);
  await until(() => statuses.includes('live'));
  expect(record(client.stream('speed', 'v1'))).toEqual([0, 1]);
});

it('events past maxAge are not history, and leave nothing behind', async () => {
  fakeClock();
  const { server } = await serve(fleet);
  server.stream('speed', 'v1').broadcast(1);
  server.stream('speed', 'abandoned').broadcast(1);
  vi.advanceTimersByTime(40_000);
  server.stream('speed', 'v1').broadcast(2);
  const withThree = server.stats().queues.historyBytes;
  vi.advanceTimersByTime(20_001);
  const { client } = await join(server.url, fleet);

  expect((await watchLive(client.stream('speed', 'v1'))).values).toEqual([2]);
  server.stream('speed', 'v1').broadcast(3);
  expect(server.stats().queues.historyBytes).toBeLessThan(withThree);
});

it('a resume sends no history again, and history fills what the replay log has lost', async () => {
  const { server } = await serve(fleet, { replay: { maxMessages: 1 } });
  const speed = server.stream('speed', 'v1');
  upTo(3).forEach((n) => speed.broadcast(n));
  const proxy = await proxyTo(server.url);
  const { client } = await join(proxy.url, fleet);
  const { values, gaps } = await watchLive(client.stream('speed', 'v1'));
  const whileAway = async (events: number[]) => {
    proxy.goOffline();
    await until(() => server.peers.length === 0);
    events.forEach((n) => speed.broadcast(n));
    await nextTurn();
    proxy.goOnline();
    await until(() => values.at(-1) === events.at(-1));
  };

  await whileAway(upTo(4, 3));
  expect([values, gaps]).toEqual([upTo(7), []]);
  await whileAway(upTo(7, 7));
  expect([values, gaps]).toEqual([[...upTo(7), ...upTo(5, 9)], ['expired']]);
});

it('a cut in the middle of the history leaves no hole and no repeat', async () => {
  const { server } = await serve(log, { replay: { maxMessages: 3 } });
  const lines = server.stream('lines', 'a');
  upTo(300).forEach((n) => lines.broadcast([n, 'x'.repeat(200)]));
  const proxy = await proxyTo(server.url);
  const { client } = await join(proxy.url, log);
  // A stream of states makes the send window small, so that the history comes in several parts.
  await watchLive(client.stream('level'));
  const stream = client.stream('lines', 'a');
  const { values, gaps } = watch(stream);
  let next = 300;
  stream.subscribe(([n]) => {
    if (n > 250 || n % 50 > 0) return;
    proxy.cut();
    lines.broadcast([next++, '']);
  });

  await until(() => values.at(-1)?.[0] === 305);
  expect([values.map(([n]) => n), gaps]).toEqual([upTo(306), []]);
  expect(proxy.connections).toBeGreaterThan(2);
});

it('a stream becomes live once its history has arrived, even if newer events outrun the link', async () => {
  fakeClock();
  const { server } = await serve(log);
  let sent = 0;
  const publish = (count: number) =>
    upTo(count).forEach(() => server.stream('lines', 'a').broadcast([sent++, 'x'.repeat(100)]));
  publish(50);
  const link = slowLink();
  const { client } = dial(server.url, log, link);
  watch(client.stream('level'));
  const { statuses, values } = watch(client.stream('lines', 'a'));
  await until(() => link.carry(1000) && values.length);

  for (let ticks = 40; ticks > 0; ticks--) {
    publish(8);
    for (let turn = 0; turn < 4; turn++) await nextTurn();
    vi.advanceTimersByTime(100);
    link.carry(600);
  }
  expect(values.length).toBeLessThan(sent / 2);
  expect(statuses).toEqual(['loading', 'live']);
});

it('history has no hole when newer events push it out while it is being sent', async () => {
  let allow: ((isAllowed: boolean) => void) | undefined;
  const { server } = await serve(log, {
    replay: { maxMessages: 1 },
    streams: { lines: { allow: () => new Promise((resolve) => (allow = resolve)) } },
  });
  let sent = 0;
  const publish = (count: number) =>
    upTo(count).forEach(() => server.stream('lines', 'a').broadcast([sent++, 'x'.repeat(50)]));
  publish(400);
  const link = slowLink();
  const { client } = dial(server.url, log, link);
  const level = watch(client.stream('level'));
  const { values, gaps } = watch(client.stream('lines', 'a'));
  await until(() => link.carry(1e9) && allow && level.statuses.includes('live'));
  publish(10);
  await nextTurn();
  allow?.(true);
  await until(() => server.stats().replayed > 0);
  publish(200);
  await nextTurn();

  await until(() => link.carry(1e9) && values.at(-1)?.[0] === 609);
  expect([values.map(([n]) => n), gaps]).toEqual([upTo(600, 10), []]);
});

it('all history together stays under maxHistoryBytes, and the oldest goes first', async () => {
  const { server } = await serve(log, { maxHistoryBytes: 12_000 });
  for (const n of upTo(50)) server.stream('lines', `p${n % 2}`).broadcast([n, 'x'.repeat(1000)]);
  const { client } = await join(server.url, log);
  const { values } = await watchLive(client.stream('lines', 'p1'));

  expect(values.map(([n]) => n)).toEqual([41, 43, 45, 47, 49]);
  expect(server.stats().queues.historyBytes).toBeLessThanOrEqual(12_000);
});
