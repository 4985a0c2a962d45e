import { expect, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import {
  bareSocket,
  dial,
  fakeClock,
  join,
  nextTurn,
  proxyTo,
  rawV1,
  serve,
  until,
  upTo,
  watch,
  watchLive,
} from '../support/channel.js';
import { acme, allOpen, fleet } from '../support/fleet.js';

const channel = defineChannel({ ...fleet, toClient: z.int(), toServer: z.int() });

it('shows who is connected, who is away, what they watch and what is queued', async () => {
  const { server } = await serve(channel, {
    requests: { echo: () => new Promise<number>(() => {}) },
  });
  const proxy = await proxyTo(server.url);
  const [here, away] = [await join(server.url, channel), await join(proxy.url, channel)];
  for (const { client } of [here, away]) await watchLive(client.stream('vehicles', acme));
  await watchLive(here.client.stream('vehicles', { tenant: 'other' }));
  here.client.request('echo', 1).subscribe();
  await here.client.send(1);
  proxy.goOffline();
  await until(() => server.peers.length === 1);
  server.stream('vehicles', acme).broadcast({ id: 'a', n: 1 });

  expect(server.stats()).toMatchObject({
    connected: 1,
    away: 1,
    peers: [{ id: server.peers[0]!.id, isConnected: true }, { isConnected: false }],
    watchers: { vehicles: 2, alarms: 0 },
    queues: { commands: 1, requests: 1, keys: 1, replayMessages: 1, sources: 0 },
    backplane: undefined,
  });
});

it('shows how far a client is behind that has stopped reading, however little it was sent', async () => {
  fakeClock();
  const { server } = await serve(channel, { requests: { echo: (n) => n } });
  const proxy = await proxyTo(server.url);
  const [{ client }] = [await join(server.url, channel), await join(proxy.url, channel)];
  proxy.stall();
  for (const n of upTo(4)) {
    vi.advanceTimersByTime(1000);
    server.broadcast(n);
    // The second round trip follows the client's pong.
    await client.request('echo', n);
    await client.request('echo', n);
  }

  expect(server.stats().peers.map(({ lag }) => lag)).toEqual([0, 3000]);
});

it('counts what was replayed, and gaps', async () => {
  const { server } = await serve(channel, { replay: { maxMessages: 2 } });
  const proxy = await proxyTo(server.url);
  const { messages } = await join(proxy.url, channel);
  proxy.goOffline();
  await until(() => server.peers.length === 0);
  upTo(5).forEach((n) => server.broadcast(n));
  await nextTurn();
  proxy.goOnline();

  await until(() => messages.length === 2);
  expect(server.stats()).toMatchObject({ replayed: 2, gaps: 1, skipped: 0 });
});

it('counts refusals by cause', async () => {
  const { server } = await serve(channel, {
    authenticate: ({ token }) => token,
    streams: { ...allOpen, notices: { allow: () => false } },
    maxTopics: 1,
    maxKeys: 1,
    origins: [],
    path: '/live',
  });
  await bareSocket(`${server.url}/other`).catch(() => {});
  await dial(server.url, channel).reaches('closed');
  await bareSocket(server.url, [], { origin: 'https://other.example' }).catch(() => {});
  const { client } = await join(server.url, channel, { token: () => 'ann' });
  await watch(client.stream('notices')).is('failed');
  await watchLive(client.stream('vehicle', 'a'));
  await watch(client.stream('vehicle', 'b')).is('failed');
  const raw = await rawV1(server.url, { token: 'ann' });
  raw.send({ t: 'send', id: 1, d: 'no number' }, { t: 'request', id: 2, name: 'nope' });
  await until(() => raw.frames('error').length === 2);
  server.stream('vehicle', 'a').broadcast({ id: 'a', n: 1 });
  expect(() => server.stream('vehicle', 'b').broadcast({ id: 'b', n: 1 })).toThrow('maxKeys');

  const counted = Object.entries(server.stats().refusals).filter(([, count]) => count > 0);
  expect(Object.fromEntries(counted)).toEqual({
    origin: 1,
    upgrade: 1,
    authenticate: 1,
    allow: 1,
    invalid: 2,
    maxTopics: 1,
    maxKeys: 1,
  });
});
