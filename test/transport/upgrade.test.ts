import { once } from 'node:events';
import { Agent, get, type Server } from 'node:http';
import { connect } from 'node:net';
import type { Duplex } from 'node:stream';
import fastifyWebsocket from '@fastify/websocket';
import Fastify from 'fastify';
import { describe, expect, it, onTestFinished } from 'vitest';
import { WebSocketServer, type ServerOptions } from 'ws';
import { bareSocket, dial, events, join, nextTurn, numbers } from '../support/channel.js';
import { serve, until, upTo } from '../support/channel.js';
import { httpServer } from './support.js';

const CLASH = { code: 'PROTOCOL', message: expect.stringContaining('another "upgrade" listener') };

function wsServer(server: Server, options?: ServerOptions) {
  const sockets = new WebSocketServer({ server, ...options });
  sockets.on('connection', (socket) => socket.on('error', () => {}));
  onTestFinished(() => sockets.clients.forEach((socket) => socket.terminate()));
}

const RIVALS: Record<string, (http: Server) => unknown> = {
  'a ws server for every path': (http) => wsServer(http),
  'a ws server for another path': (http) => wsServer(http, { path: '/chat' }),
  'a ws server that decides later': (http) =>
    wsServer(http, { verifyClient: (_info, done) => void setImmediate(done, true) }),
  'a listener that cuts what it does not know': (http) =>
    http.on('upgrade', (_request, socket) => socket.destroy()),
  'a listener that cuts it later': (http) =>
    http.on('upgrade', (_request, socket) => setImmediate(() => socket.destroy())),
};

// An uncaught exception fails the run, so these tests also show that no clash crashes the process.
describe.each(Object.entries(RIVALS))('a clash with %s is explained once', (_name, addRival) => {
  it.each(['before', 'after'])('if it was added %s the channel', async (order) => {
    const { http } = await httpServer();
    if (order === 'before') addRival(http);
    const { server, errors } = await serve(events, { server: http, path: '/live' });
    if (order === 'after') addRival(http);
    let attempts = 0;
    http.on('connection', () => attempts++);
    for (const protocols of [['actorwire.v1'], []]) {
      const bare = await bareSocket(server.url, protocols).catch(() => {});
      await nextTurn();
      bare?.socket.terminate();
    }
    await until(() => errors.length && attempts === 2);
    expect(errors).toMatchObject([CLASH]);
  });

  it('if the host calls handleUpgrade', async () => {
    const { http, url } = await httpServer();
    const { server, errors } = await serve(events, { noServer: true, port: undefined });
    http.on('upgrade', (...upgrade) => server.handleUpgrade(...upgrade));
    addRival(http);
    dial(url, events);
    await until(() => errors.length);
    expect(errors).toMatchObject([CLASH]);
  });
});

it.each([false, true])(
  'a clash with @fastify/websocket is explained (slow hook: %s)',
  async (isSlow) => {
    const app = Fastify();
    await app.register(fastifyWebsocket);
    if (isSlow) app.addHook('onRequest', async () => void (await nextTurn()));
    await app.listen({ port: 0, host: '127.0.0.1' });
    onTestFinished(() => app.close());
    const { server, errors } = await serve(events, { server: app.server, path: '/live' });
    dial(server.url, events);
    await until(() => errors.length);
    expect(errors).toMatchObject([CLASH]);
  },
);

it('an upgrade that a ws server has taken is left to it', async () => {
  const { http, url } = await httpServer();
  const { server, errors } = await serve(events, { noServer: true, port: undefined });
  const other = new WebSocketServer({ noServer: true });
  http.on('upgrade', (...upgrade) => {
    other.handleUpgrade(...upgrade, (ws) => ws.on('message', (data) => ws.send(String(data))));
    server.handleUpgrade(...upgrade);
  });
  const { socket, texts } = await bareSocket(url);
  socket.send('still here');
  await until(() => texts.length);
  expect(errors).toMatchObject([CLASH]);
});

it.each<[string, string, (socket: Duplex) => unknown]>([
  ['that every listener ignores', '/elsewhere', () => {}],
  ['that another listener answers and leaves open', '/live', (socket) => socket.write('HTTP/1.1')],
])('a client may reset an upgrade %s', async (_name, path, rival) => {
  const { http, port } = await httpServer();
  http.on('upgrade', (_request, socket) => rival(socket));
  await serve(events, { server: http, path: '/live' });
  const client = connect(port, '127.0.0.1');
  client.write(
    `GET ${path} HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n`,
  );
  const [, socket] = await once(http, 'upgrade');
  await nextTurn();
  expect(socket.listenerCount('error')).toBeGreaterThan(0);
  client.resetAndDestroy();
  await until(() => socket.destroyed);
});

it('an upgrade that is handed over twice is served once', async () => {
  const { http } = await httpServer();
  const { server, errors } = await serve(events, { server: http, path: '/live' });
  http.on('upgrade', (...upgrade) => server.handleUpgrade(...upgrade));
  await join(server.url, events);
  expect(server.peers).toHaveLength(1);
  expect(errors).toMatchObject([CLASH]);
});

it('beside a listener that leaves it alone, a connection carries much and ends in silence', async () => {
  const { http } = await httpServer();
  http.on('upgrade', () => {});
  const { server, errors } = await serve(events, { server: http, path: '/live' });
  const { client, messages } = await join(server.url, events);
  const [cut, closing] = [await bareSocket(server.url), await bareSocket(server.url)];
  cut.socket.terminate();
  closing.socket.close();
  await until(() => server.peers.length === 1);
  server.received$.subscribe(({ message }) => server.broadcast(message));
  await Promise.all(upTo(20).map((n) => client.send({ n, pad: 'x'.repeat(200_000) })));

  await until(() => messages.length === 20);
  await server.close();
  expect(numbers(messages)).toEqual(upTo(20));
  expect(errors).toEqual([]);
});

it('an earlier answer on a connection that is kept alive is no clash', async () => {
  const { http, port } = await httpServer();
  let connections = 0;
  http.on('upgrade', () => {}).on('connection', () => connections++);
  const { server, errors } = await serve(events, { server: http, path: '/live' });
  const agent = new Agent({ keepAlive: true });
  get({ host: '127.0.0.1', port, agent }, (response) => response.resume());
  await once(agent, 'free');
  await bareSocket(server.url, [], { agent });
  await server.close();
  expect([connections, errors]).toEqual([1, []]);
});
