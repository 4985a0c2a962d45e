import { describe, expect, it, vi } from 'vitest';
import {
  codes,
  dial,
  events,
  fakeClock,
  join,
  nextTurn,
  numbers,
  proxyTo,
  record,
  serve,
  until,
  upTo,
} from '../support/channel.js';
import type { StatusWsOptions } from 'actorwire/node';
import type { ConnectOptions } from 'actorwire';

async function setUp(
  options: StatusWsOptions<typeof events.toClient> = {},
  clientOptions?: ConnectOptions,
) {
  const served = await serve(events, options);
  const proxy = await proxyTo(served.server.url);
  const joined = await join(proxy.url, events, clientOptions);
  const goOffline = async () => {
    proxy.goOffline();
    await until(() => joined.client.state === 'reconnecting' && served.server.peers.length === 0);
  };
  return { ...served, ...joined, proxy, goOffline, peer: served.server.peers[0]! };
}

describe('after a reconnect', () => {
  it('a client that had received nothing gets all it missed, in order', async () => {
    const { server, client, messages, gaps, proxy, goOffline, peer, peerEvents, states } =
      await setUp();
    client.topic('news').subscribe((message) => messages.push(message));
    await client.send({ n: 0 });
    await goOffline();
    server.broadcast({ n: 1 });
    expect(peer.send({ n: 2 })).toBe(true);
    server.broadcast({ n: 3 }, { topic: 'news' });
    server.broadcast({ n: -1 }, { topic: 'other' });
    server.broadcast({ n: 4 });
    proxy.goOnline();

    await until(() => messages.length === 4);
    expect(numbers(messages)).toEqual([1, 2, 3, 4]);
    expect(gaps).toEqual([]);
    expect(server.peers).toEqual([peer]);
    expect(peerEvents.map(({ type }) => type)).toEqual(['connect', 'disconnect', 'resume']);
    expect(states).toEqual(['connecting', 'open', 'reconnecting', 'open']);
  });

  it('what a half-open link swallowed is sent again', async () => {
    const { server, messages, proxy } = await setUp();
    proxy.swallow();
    server.broadcast({ n: 1 });
    await nextTurn();
    proxy.halfOpen();
    server.broadcast({ n: 2 });

    await until(() => messages.length === 2);
    expect(numbers(messages)).toEqual([1, 2]);
  });

  it('a newcomer is not given what came before it', async () => {
    const { server } = await serve(events);
    server.broadcast({ n: 1 });
    const { messages } = await join(server.url, events);
    server.broadcast({ n: 2 });
    await until(() => messages.length);
    expect(numbers(messages)).toEqual([2]);
  });

  it.each([
    ['count', { maxMessages: 3 }],
    ['bytes', { maxBytes: 120 }],
  ])(
    'past the replay limit by %s there is one gap, and the stream goes on',
    async (_limit, replay) => {
      const { server, messages, gaps, proxy, goOffline } = await setUp({ replay });
      await goOffline();
      for (const n of upTo(10)) server.broadcast({ n });
      await nextTurn();
      proxy.goOnline();

      await until(() => messages.at(-1)?.n === 9);
      expect(gaps).toEqual([{ reason: 'expired' }]);
      expect(numbers(messages)).toEqual([7, 8, 9]);
    },
  );

  it.each([
    ['a gap if it missed something', [1], [{ reason: 'expired' }]],
    ['no gap if it missed nothing', [], []],
  ])('past the replay limit by age there is %s', async (_name, missed, expected) => {
    fakeClock();
    const { server, messages, gaps, proxy, goOffline, peerEvents, reaches } = await setUp();
    await goOffline();
    for (const n of missed) server.broadcast({ n });
    await nextTurn();
    proxy.goOnline();
    vi.advanceTimersByTime(120_001);
    await until(() => vi.advanceTimersByTime(1) && server.peers.length);
    await reaches('open');
    server.broadcast({ n: 2 });

    await until(() => messages.length);
    expect(numbers(messages)).toEqual([2]);
    expect(gaps).toEqual(expected);
    expect(peerEvents.map(({ type }) => type)).toEqual(['connect', 'disconnect', 'end', 'connect']);
  });

  it("others' traffic passing the replay limit is no gap", async () => {
    const { server, messages, gaps, proxy, goOffline } = await setUp({
      replay: { maxMessages: 3 },
    });
    const other = await join(server.url, events);
    other.client.topic('busy').subscribe();
    await other.client.send({ n: 0 });
    proxy.goOffline();
    await until(() => server.peers.length === 1);
    for (const n of upTo(10)) server.broadcast({ n }, { topic: 'busy' });
    server.broadcast({ n: 99 });
    await other.client.close();
    await goOffline();
    proxy.goOnline();

    await until(() => messages.length);
    expect(gaps).toEqual([]);
  });

  it('past maxParked the longest away loses its session, but no broadcast', async () => {
    const { server, messages, gaps, proxy, goOffline, peerEvents } = await setUp({ maxParked: 1 });
    await join(proxy.url, events);
    await goOffline();
    expect(peerEvents.filter(({ type }) => type === 'end')).toHaveLength(1);
    server.broadcast({ n: 1 });
    proxy.goOnline();

    await until(() => messages.length);
    expect(gaps).toEqual([]);
  });
});

describe('commands', () => {
  it('wait while offline, up to maxQueued', async () => {
    const { server, client, proxy, goOffline, errors } = await setUp({}, { maxQueued: 2 });
    const received = record(server.received$);
    await goOffline();
    const sends = upTo(2).map((n) => client.send({ n }));
    await expect(client.send({ n: 2 })).rejects.toMatchObject({ code: 'OVERLOADED' });
    proxy.goOnline();

    await Promise.all(sends);
    expect(received.map(({ message }) => message.n)).toEqual([0, 1]);
    expect(codes(errors)).toContain('OVERLOADED');
  });

  it('are bounded by size too', async () => {
    const { client, goOffline } = await setUp({}, { maxQueuedBytes: 1000 });
    await goOffline();
    await expect(client.send({ n: 0, pad: 'x'.repeat(1000) })).rejects.toThrow('maxQueuedBytes');
  });

  it('run once when their acknowledgement was lost', async () => {
    const { server, client, proxy } = await setUp();
    const received = record(server.received$);
    proxy.swallow('down');
    const sent = client.send({ n: 1 });
    await until(() => received.length);
    proxy.cut();
    await sent;
    await client.send({ n: 2 });

    expect(received.map(({ message }) => message.n)).toEqual([1, 2]);
  });

  it('fail with TIMEOUT or OUTCOME_UNKNOWN after offlineTimeout', async () => {
    fakeClock();
    const { client, proxy, goOffline } = await setUp();
    proxy.swallow();
    const outcomes: string[] = [];
    client.send({ n: 1 }).catch((error) => outcomes.push(error.code));
    await goOffline();
    client.send({ n: 2 }).catch((error) => outcomes.push(error.code));
    await vi.advanceTimersByTimeAsync(119_000);
    expect(outcomes).toEqual([]);
    await until(() => vi.advanceTimersByTime(1000) && outcomes.length === 2);

    expect(outcomes).toEqual(['OUTCOME_UNKNOWN', 'TIMEOUT']);
  });

  it('never cause an unhandled rejection when ignored', async () => {
    const { client, errors } = dial('ws://unused.test', events, {
      createSocket: () => neverOpens(),
      maxQueued: 1,
    });
    // @ts-expect-error -- n must be a number
    void client.send({ n: 'x' });
    void client.send({ n: 1 });
    void client.send({ n: 2 });
    await client.close();

    expect(codes(errors)).toEqual(['INVALID', 'OVERLOADED', 'CLOSED']);
  });
});

it('after a server restart there is a gap, and only what never left is sent', async () => {
  const { server, client, messages, gaps, proxy, goOffline } = await setUp();
  proxy.swallow('down');
  const unknown = client.send({ n: 1 });
  await server.next();
  await goOffline();
  const fresh = client.send({ n: 2 });
  const { server: restarted } = await serve(events);
  const received = record(restarted.received$);
  proxy.retarget(restarted.url);
  proxy.goOnline();

  await expect(unknown).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  await fresh;
  restarted.broadcast({ n: 3 });
  await until(() => messages.length);
  expect(received.map(({ message }) => message.n)).toEqual([2]);
  expect(gaps).toEqual([{ reason: 'restart' }]);
});

it('a server that a client has left for another and returns to runs nothing twice', async () => {
  const { server: first, client, proxy, reaches } = await setUp();
  const { server: second } = await serve(events);
  const receivedByFirst = record(first.received$);
  proxy.retarget(second.url);
  proxy.cut();
  await until(() => second.peers.length);
  await reaches('open');
  proxy.swallow('down');
  const sent = client.send({ n: 1 });
  await second.next();
  proxy.retarget(first.url);
  proxy.cut();

  await expect(sent).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  await client.send({ n: 2 });
  expect(receivedByFirst.map(({ message }) => message.n)).toEqual([2]);
});

function neverOpens() {
  return { binaryType: '', bufferedAmount: 0, addEventListener() {}, send() {}, close() {} };
}
