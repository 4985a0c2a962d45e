import { createHash } from 'node:crypto';
import type { Socket } from 'node:net';
import { createServer, type ServerOptions } from 'node:http';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import {
  bareSocket,
  events,
  fakeClock,
  join,
  nextTurn,
  numbers,
  proxyTo,
  rawV1,
  serve,
  states,
  until,
  upTo,
} from '../support/channel.js';
import { listen } from '../support/listen.js';
import { slowLink } from '../support/slow-link.js';

const pad = 'x'.repeat(50_000);

/** A server whose sockets the test can see. */
async function watchedServer(options: ServerOptions = {}) {
  const http = createServer(options);
  const sockets: Socket[] = [];
  http.on('connection', (socket) => sockets.push(socket));
  await listen(http);
  onTestFinished(() => void http.close());
  return { http, sockets };
}

describe.each(['events', 'states'] as const)('a client that never reads %s', (kind) => {
  it.each(['actorwire.v1', 'plain'])(
    'costs bounded memory and delays no one: %s',
    async (protocol) => {
      const channel = kind === 'states' ? states : { ...states, key: undefined };
      const { http, sockets } = await watchedServer();
      const { server } = await serve(channel, { server: http, closeTimeout: 1 });
      const stuck = protocol === 'plain' ? await bareSocket(server.url) : await rawV1(server.url);
      stuck.socket.pause();
      const { messages } = await join(server.url, channel);
      for (const n of upTo(600)) {
        // It claims to have read everything, too.
        if (protocol !== 'plain') stuck.socket.send(`{"t":"pong","n":${2 ** 50}}`);
        server.broadcast({ name: 'a', n, pad });
        await until(() => messages.length > n);
      }

      expect(numbers(messages)).toEqual(upTo(600));
      expect(sockets[0]!.writableLength).toBeLessThan(2 ** 21);
    },
  );
});

describe('a client that falls out of the replay window', () => {
  const flood = async (send: (n: number) => void) => {
    for (const n of upTo(600)) {
      send(n);
      await nextTurn();
    }
  };

  it('is told of the gap and goes on', async () => {
    const { server } = await serve(events, { replay: { maxMessages: 5 } });
    const proxy = await proxyTo(server.url);
    const { messages, gaps, states: seen } = await join(proxy.url, events);
    proxy.stall();
    await flood((n) => server.broadcast({ n, pad }));
    proxy.release();

    await until(() => messages.at(-1)?.n === 599);
    expect(gaps).toEqual([{ reason: 'expired' }]);
    expect(numbers(messages)).toEqual([...upTo(messages.length - 5), ...upTo(5, 595)]);
    expect(seen).toEqual(['connecting', 'open']);
  });

  it('is closed with 1013 if it is plain, after an unbroken run', async () => {
    const { server, errors } = await serve(events, {
      replay: { maxMessages: 5 },
      closeTimeout: 20_000,
    });
    const { socket, closed, parsed } = await bareSocket(server.url);
    socket.pause();
    await flood((n) => server.broadcast({ n, pad }));
    socket.resume();

    expect((await closed).code).toBe(1013);
    expect(numbers(parsed())).toEqual(upTo(parsed().length));
    expect(errors).toMatchObject([{ code: 'OVERLOADED' }]);
  });

  it('skips to the latest of each key if it is plain and has states', async () => {
    const { server } = await serve(states, { replay: { maxMessages: 5 } });
    const { socket, texts, parsed } = await bareSocket(server.url);
    socket.pause();
    await flood((n) => server.broadcast({ name: `key${n % 2}`, n, pad }));
    socket.resume();

    await until(() => texts.at(-1)?.includes('"n":599'));
    expect(numbers(parsed().slice(-2))).toEqual([598, 599]);
    expect(texts.length).toBeLessThan(600);
  });
});

it.each(['actorwire.v1', 'plain'] as const)(
  'a %s client that keeps up gets a burst larger than the replay limit',
  async (protocol) => {
    const { server } = await serve(events, { replay: { maxMessages: 5 } });
    const { messages, gaps } = await join(server.url, events, { protocol });
    for (const n of upTo(30_000)) {
      if (n % 10_000) server.broadcast({ n, pad: 'x'.repeat(100) });
      else server.peers[0]!.send({ n });
    }

    await until(() => messages.length === 30_000);
    expect(numbers(messages)).toEqual(upTo(30_000));
    expect(gaps).toEqual([]);
  },
);

it('a client of states that keeps up gets every update of a large burst', async () => {
  fakeClock();
  const { server } = await serve(states);
  const { client, messages } = await join(server.url, states);
  await client.send({ n: 0 });
  for (const n of upTo(5000)) server.broadcast({ name: 'a', n });

  await until(() => messages.at(-1)?.n === 4999);
  expect(numbers(messages)).toEqual(upTo(5000));
});

describe('over a link a tenth as fast as the feed', () => {
  const TICK = 20;
  const MESSAGE_BYTES = 100;
  // Neither changes nor compression can make a message with this in it much smaller.
  let drawn = 0;
  const noise = () => createHash('sha512').update(String(drawn++)).digest('base64').slice(0, 45);

  it.each([
    ['from the start', 2, 0, 0, 2000],
    ['from the start', 20, 0, 0, 2000],
    ['from the start', 200, 0, 0, 2000],
    ['from the start, in a crowd', 20, 0, 300, 2000],
    ['after a quick start', 5, 101, 0, 2000],
    ['after a quick start', 40, 102, 0, 2000],
    ['after a quick start', 200, 103, 0, 2000],
    ['after a quick start, in a crowd', 40, 102, 300, 3000],
  ])(
    'what is shown stays fresh: %s, %i messages a tick',
    async (_name, perTick, quickTicks, crowd, maxAge) => {
      fakeClock();
      const keys = upTo(5).map((n) => `key${n}`);
      const { server } = await serve(states);
      // The crowd is away, so it takes no time, but the server spaces its pings as for so many.
      for (let left = crowd; left > 0; left--) (await rawV1(server.url)).socket.terminate();
      await until(() => server.peers.length === 0);
      const link = slowLink();
      const joining = join(server.url, states, link);
      let isOpen = false;
      void joining.then(() => (isOpen = true));
      await until(() => link.carry(1e9) && isOpen);
      const { client, messages } = await joining;
      const shownAt = new Map(keys.map((key) => [key, performance.now()]));
      client.messages$.subscribe(({ name, n }) => shownAt.set(name, n));

      let oldest = 0;
      let sent = 0;
      const tick = async (bytes: number) => {
        for (let turn = 0; turn < 4; turn++) await nextTurn();
        vi.advanceTimersByTime(TICK);
        link.carry(bytes);
      };
      const linkBytes = (perTick * MESSAGE_BYTES) / 10;
      for (const count of upTo(quickTicks + 500)) {
        for (let left = perTick; left > 0; left--)
          server.broadcast({ name: keys[sent++ % 5]!, n: performance.now(), pad: noise() });
        await tick(count < quickTicks ? 1e9 : linkBytes);
        oldest = Math.max(oldest, performance.now() - Math.min(...shownAt.values()));
      }
      for (const name of keys) server.broadcast({ name, n: -1 });
      for (let left = 100; left > 0; left--) await tick(linkBytes);

      expect(oldest).toBeLessThan(maxAge);
      expect([...shownAt.values()]).toEqual([-1, -1, -1, -1, -1]);
      expect(messages.length).toBeLessThan(sent / 2);
    },
  );
});

it('a client that is behind gets the state that its request has set before the answer', async () => {
  fakeClock();
  const channel = { ...states, requests: { set: { input: z.number(), output: z.void() } } };
  const { server } = await serve(channel, {
    requests: { set: (n): void => server.broadcast({ name: 'slider', n }) },
  });
  const link = slowLink();
  let isOpen = false;
  const joining = join(server.url, channel, link).finally(() => (isOpen = true));
  await until(() => link.carry(1e9) && isOpen);
  const { client, messages } = await joining;
  /** The link carries a tenth of the feed. */
  const tick = async () => {
    for (const key of upTo(40)) {
      const pad = createHash('sha512').update(`${key} ${performance.now()}`).digest('base64');
      server.broadcast({ name: `gauge${key}`, n: 0, pad });
    }
    for (let turn = 0; turn < 4; turn++) await nextTurn();
    vi.advanceTimersByTime(100);
    link.carry(400);
  };
  for (let left = 30; left > 0; left--) await tick();

  const shownAtAnswer: unknown[] = [];
  for (const n of upTo(5, 61)) {
    const complete = () =>
      shownAtAnswer.push(messages.findLast(({ name }) => name === 'slider')?.n);
    client.request('set', n).subscribe({ complete });
    while (shownAtAnswer.length <= n - 61) await tick();
  }
  expect(shownAtAnswer).toEqual(upTo(5, 61));
  expect(server.stats().skipped).toBeGreaterThan(1000);
});

it('a plain peer that paused gets the rest, on a host with a large highWaterMark', async () => {
  const { http, sockets } = await watchedServer({ highWaterMark: 2 ** 20 });
  const { server } = await serve(events, { server: http });
  const { socket, texts } = await bareSocket(server.url);
  await until(() => server.stats().connected === 1);
  socket.pause();
  let sent = 0;
  const send = () => (server.broadcast({ n: sent++, pad }), nextTurn());
  while (sockets[0]!.writableLength < 2 * pad.length) await send();
  await send();
  await send();
  socket.resume();

  await until(() => texts.length === sent);
  expect(JSON.parse(texts.at(-1)!).n).toBe(sent - 1);
});
