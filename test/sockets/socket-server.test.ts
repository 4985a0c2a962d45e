import { once } from 'node:events';
import { createServer } from 'node:http';
import type { Socket } from 'node:net';
import { Subject } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import * as z from 'zod';
import { ActorwireError, connect, defineChannel } from 'actorwire';
import { SocketServer, StatusWs, type SocketSender } from 'actorwire/node';
import { listen } from '../support/listen.js';
import { describeEvent, dial, gate, refusalOf, serve, until } from './support.js';

const silent = () => {};

describe('the upgrade', () => {
  it('gives the factory the request and the shared state', async () => {
    await using server = await SocketServer.listen(
      { port: 0, state: { count: 0 } },
      async ({ request, state }) =>
        () =>
          `${request.url} ${++state.count}`,
    );
    const [first, second] = [await dial(`${server.url}/a`), await dial(`${server.url}/b`)];
    await until(() => [first.got, second.got], [['/a 1'], ['/b 2']]);
  });

  it.each([
    [undefined, 403, 'The connection was refused.', 0],
    [new ActorwireError('UNAUTHORIZED', 'Sign in.'), 401, 'Sign in.', 0],
    [new Error('secret'), 500, 'The server failed.', 1],
  ])('is refused for %s with %i', async (error, status, body, reports) => {
    const { url, errors } = await serve(() => error && Promise.reject(error));
    expect(await refusalOf(url)).toEqual([status, body]);
    expect(errors).toHaveLength(reports);
  });

  it.each(['OUTCOME_UNKNOWN', 'CLOSED', 'UNAVAILABLE'])(
    'gets 503 if the factory meets %s in the library',
    async (code) => {
      const trouble = new ActorwireError(code, 'secret', { expose: false });
      const { url, errors } = await serve(() => Promise.reject(trouble));
      expect(await refusalOf(url)).toEqual([503, expect.stringContaining('Try again later.')]);
      expect(errors).toMatchObject([{ code, cause: trouble }]);
    },
  );

  it('is refused if the factory makes no handler', async () => {
    // @ts-expect-error -- `true` is no handler.
    const { url, errors } = await serve(() => true);
    expect(await refusalOf(url)).toEqual([500, 'The server failed.']);
    expect(errors[0]?.cause).toMatchObject({ code: 'INVALID' });
  });

  it('is refused for a page of another origin', async () => {
    const { url } = await serve(() => silent);
    expect((await refusalOf(url, { origin: 'https://other.example' }))[0]).toBe(403);
  });

  it('counts a handler that outlives its socket against maxConnections', async () => {
    const { opened, open } = gate();
    const log: string[] = [];
    const { url, errors } = await serve(
      () =>
        ({ type }) => (log.push(type), type === 'close' ? opened : undefined),
      { maxConnections: 1, stopTimeout: 20_000 },
    );
    (await dial(url)).ws.close();
    await until(() => log, ['started', 'close']);
    expect((await refusalOf(url))[0]).toBe(503);
    expect(errors).toMatchObject([{ code: 'OVERLOADED' }]);
    open();
    await until(() => log.at(-1), 'stopped');
    await dial(url);
  });

  it('shares an HTTP server with a StatusWs', async () => {
    const server = createServer();
    onTestFinished(() => void server.close());
    await listen(server);
    const channel = defineChannel({ toClient: z.string(), toServer: z.string() });
    await using status = await StatusWs.listen(channel, { server, path: '/live' });
    await using sockets = await SocketServer.listen({ server, path: '/raw' }, () => () => 'raw');
    await using client = connect(status.url, channel);
    await client.send('live');
    const { got } = await dial(sockets.url);
    await until(() => got, ['raw']);
    expect((await status.next()).message).toBe('live');
  });

  it.each(['capacity', 'maxQueuedBytes', 'maxBufferedBytes', 'stopTimeout'])(
    'is never offered with a bad %s',
    (name) => expect(serve(() => silent, { [name]: 0 })).rejects.toThrow(name),
  );
});

describe('what a peer sends', () => {
  it('is an error event and 1009 past maxMessageSize', async () => {
    const log: string[] = [];
    const { url } = await serve(() => (event) => void log.push(describeEvent(event)), {
      maxMessageSize: 4,
    });
    const { ws, closed } = await dial(url);
    ws.send('12345');
    expect(await closed).toEqual([1009, '']);
    await until(
      () => log,
      ['started', 'error TOO_LARGE', expect.stringMatching(/^close/), 'stopped'],
    );
  });

  it.each([
    { capacity: 4, maxQueuedBytes: Infinity },
    { capacity: Infinity, maxQueuedBytes: 200_000 },
  ])('is not read past %o while the handler is slow, and is not lost', async (limits) => {
    const { opened, open } = gate();
    const seen: number[] = [];
    let socket!: Socket;
    const { url } = await serve(({ request }) => {
      socket = request.socket;
      return (event) => (event.type === 'binary' ? void seen.push(event.data[0]!) : opened);
    }, limits);
    const { ws } = await dial(url);
    const all = Array.from({ length: 100 }, (_, index) => index);
    for (const index of all) ws.send(Buffer.alloc(50_000, index));
    await until(() => socket.isPaused() && socket.readableLength > 0, true);
    expect(socket.bytesRead).toBeLessThan(600_000);
    open();
    await until(() => seen, all);
  });

  it('waits while as many answers as the capacity are streaming', async () => {
    const streams: Subject<string>[] = [];
    const { url } = await serve(
      () => (event) =>
        event.type === 'text' ? streams[streams.push(new Subject()) - 1] : undefined,
      { capacity: 2 },
    );
    const { ws } = await dial(url);
    for (const text of 'abc') ws.send(text);
    await until(() => streams.length, 2);
    streams[0]!.complete();
    await until(() => streams.length, 3);
  });
});

describe('a peer that does not read', () => {
  const chunk = new Uint8Array(100_000);

  it('is closed with 1013 once a sender has queued maxBufferedBytes', async () => {
    let sender!: SocketSender;
    const { server, url, errors } = await serve(() => (event) => void (sender = event.sender), {
      maxBufferedBytes: 300_000,
      closeTimeout: 20_000,
    });
    const { ws, closed } = await dial(url);
    ws.removeAllListeners('message').pause();
    let last;
    for (let sent = 0; sender.isOpen && sent < 1000; sent++) last = sender.send(chunk);
    await expect(last).rejects.toMatchObject({ code: 'OVERLOADED' });
    expect(errors).toMatchObject([{ code: 'OVERLOADED' }]);
    expect(server.stats().refusals.maxBufferedBytes).toBe(1);
    ws.resume();
    expect(await closed).toEqual([1013, expect.stringContaining('maxBufferedBytes')]);
  });

  it.each(['iterable', 'events'])('pauses %s instead of being closed', async (source) => {
    let socket!: Socket;
    let made = 0;
    const next = () => (made++, chunk);
    async function* chunks() {
      while (made < 300) yield next();
    }
    const { url, errors } = await serve(
      ({ request }) => {
        socket = request.socket;
        return ({ type }) =>
          type !== 'text' ? undefined : source === 'events' ? next() : chunks();
      },
      { maxBufferedBytes: 300_000 },
    );
    const { ws } = await dial(url);
    let received = 0;
    ws.removeAllListeners('message').on('message', () => received++);
    ws.pause();
    for (let count = source === 'events' ? 300 : 1; count > 0; count--) ws.send('more');
    await until(() => socket.writableLength > 0, true);
    expect(made).toBeLessThan(300);
    ws.resume();
    await until(() => received, 300);
    expect(errors).toEqual([]);
  });
});

describe('the heartbeat', () => {
  it('keeps its pongs from the handler', async () => {
    const log: string[] = [];
    const { url } = await serve(() => (event) => void log.push(describeEvent(event)), {
      heartbeat: 200,
    });
    const { ws } = await dial(url);
    await once(ws, 'ping');
    ws.send('after');
    await until(() => log, ['started', 'text after']);
  });

  it('ends a silent connection', async () => {
    const log: string[] = [];
    const { url } = await serve(() => (event) => void log.push(describeEvent(event)), {
      heartbeat: 10,
    });
    await dial(url, { autoPong: false });
    await until(() => log, ['started', 'close 1006', 'stopped']);
  });
});

it('stats() counts connections, queues and refusals', async () => {
  const { opened, open } = gate();
  const { server, url } = await serve(
    ({ request }) =>
      request.url === '/' &&
      ((event) => (event.type === 'started' ? new Subject<string>() : opened)),
    { maxConnections: 1 },
  );
  await refusalOf(`${url}/other`);
  await refusalOf(url, { origin: 'https://other.example' });
  const { ws } = await dial(url);
  await refusalOf(url);
  for (const text of ['runs', 'waits', 'too']) ws.send(text);
  const none = { handshakeTimeout: 0, upgrade: 0, maxBufferedBytes: 0 };
  const refusals = { ...none, origin: 1, factory: 1, maxConnections: 1 };
  const queues = { events: 2, queuedBytes: 8, streams: 1, bufferedBytes: 0 };
  await until(() => server.stats(), { connected: 1, handlers: 1, queues, refusals });
  ws.terminate();
  await until(() => server.stats(), expect.objectContaining({ connected: 0, handlers: 1 }));
  open();
  const empty = { events: 0, queuedBytes: 0, streams: 0, bufferedBytes: 0 };
  await until(() => server.stats(), { connected: 0, handlers: 0, queues: empty, refusals });
});
