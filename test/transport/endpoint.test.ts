import { execFile, execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { connect as connectTcp, Server } from 'node:net';
import { promisify } from 'node:util';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { SocketServer, StatusWs } from 'actorwire/node';
import {
  bareSocket,
  events,
  fakeClock,
  join,
  numbers,
  rawV1,
  serve,
  states,
  until,
  upTo,
} from '../support/channel.js';
import { listen } from '../support/listen.js';
import { needTool, onPath } from '../support/tools.js';
import { httpServer, statusOf } from './support.js';

it('a taken port rejects listen, naming it', async () => {
  const { port } = await httpServer();
  await expect(StatusWs.listen(events, { port })).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: expect.stringContaining(`Port ${port} on 127.0.0.1 is in use`),
    cause: { code: 'EADDRINUSE' },
  });
});

it('a server of its own tells HTTP clients what it is', async () => {
  const { server } = await serve(events);
  expect(await statusOf(server.url)).toBe(426);
});

describe('on a borrowed server', () => {
  it('channels and another upgrade handler each get their own path', async () => {
    const { http, port } = await httpServer();
    const hotReload = new WebSocketServer({ noServer: true });
    http.on('upgrade', (request, socket, head) => {
      if (request.url === '/hmr')
        hotReload.handleUpgrade(request, socket, head, (ws) => ws.send('"reload"'));
    });
    const { server: first } = await serve(events, { server: http, path: '/a' });
    const { server: second } = await serve(states, { server: http, path: '/b' });
    const sockets = await Promise.all(
      [`${first.url}?room=1`, second.url, `ws://127.0.0.1:${port}/hmr`].map((url) =>
        bareSocket(url),
      ),
    );
    first.broadcast({ n: 1 });
    second.broadcast({ name: 'b', n: 2 });

    await until(() => sockets.every(({ texts }) => texts.length));
    expect(sockets.map(({ parsed }) => parsed())).toEqual([
      [{ n: 1 }],
      [{ name: 'b', n: 2 }],
      ['reload'],
    ]);
    await expect(StatusWs.listen(events, { server: http, path: '/a' })).rejects.toThrow('in use');
  });

  it('an upgrade that nothing takes gets 404, and close leaves the server running', async () => {
    const { http } = await httpServer();
    const { server } = await serve(events, { server: http, path: '/live' });
    await expect(bareSocket(`${server.url}/more`)).rejects.toThrow('404');
    await server.close();

    expect(await statusOf(server.url)).toBe(200);
    expect([http.listenerCount('upgrade'), http.listenerCount('request')]).toEqual([0, 1]);
  });

  it('the url is known once that server listens', async () => {
    const http = createServer();
    const { server } = await serve(events, { server: http, path: '/live' });
    expect(() => server.url).toThrow('until the HTTP server listens');
    const port = await listen(http);
    expect(server.url).toBe(`ws://127.0.0.1:${port}/live`);
    http.close();
  });

  const openssl = needTool(onPath('openssl')[0], 'The https test', 'apt-get install openssl');
  it.skipIf(!openssl).each([0, 1])('https works beside %i other listeners', async (others) => {
    const request =
      'req -x509 -newkey ed25519 -nodes -keyout - -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
    const pem = execFileSync(openssl!, request.split(' '), { stdio: 'pipe' });
    const https = createSecureServer({ key: pem, cert: pem });
    await listen(https);
    onTestFinished(() => void https.close());
    if (others) https.on('upgrade', () => {});
    const { server, errors } = await serve(events, { server: https, path: '/live' });
    const { messages } = await join(server.url, events, {
      createSocket: (url, protocols) => new WebSocket(url, protocols, { ca: pem }),
    });
    server.broadcast({ n: 1 });

    await until(() => messages.length);
    expect(server.url).toMatch(/^wss:/);
    await server.close();
    expect(errors).toEqual([]);
  });
});

describe('close', () => {
  it('flushes, also to a client that is behind, and then says 1001', async () => {
    const { server } = await serve(states, { closeTimeout: 20_000 });
    const plain = await bareSocket(server.url);
    const { messages, errors } = await join(server.url, states);
    for (const n of upTo(2000)) server.broadcast({ name: `key${n}`, n });
    await server.close();

    expect((await plain.closed).code).toBe(1001);
    await until(() => errors.length);
    expect(errors[0]?.message).toContain('1001');
    expect([plain.parsed(), messages].map(numbers)).toEqual([upTo(2000), upTo(2000)]);
  });

  it('ends by its deadline when peers are silent, and leaves no timer', async () => {
    fakeClock();
    const { server } = await serve(events);
    const silent = [
      await bareSocket(server.url),
      await rawV1(server.url),
      await bareSocket(server.url, ['actorwire.v1']),
    ];
    silent.forEach(({ socket }) => socket.pause());
    const idle = connectTcp(Number(new URL(server.url).port), '127.0.0.1').on('error', () => {});
    await once(idle, 'connect');
    const closing = server.close();
    await vi.advanceTimersByTimeAsync(2000);
    await closing;

    expect(vi.getTimerCount()).toBe(0);
  });

  it('leaves nothing that keeps the process alive', async () => {
    const program = new URL('fixtures/open-and-close.ts', import.meta.url).pathname;
    const { stdout } = await promisify(execFile)(process.execPath, ['--import', 'tsx', program], {
      timeout: 25_000,
    });
    expect(stdout).toBe('exits with []\n');
  });
});

describe('handleUpgrade', () => {
  it('serves a channel and bare sockets beside a ws server, at whatever path the host chooses', async () => {
    const { http, url } = await httpServer();
    const { server, errors } = await serve(events, { noServer: true, port: undefined });
    await using echo = await SocketServer.listen({ noServer: true }, () => (event) => {
      if (event.type === 'text') return event.data;
    });
    const other = new WebSocketServer({ noServer: true });
    http.on('upgrade', (request, socket, head) => {
      if (request.url === '/echo') echo.handleUpgrade(request, socket, head);
      else if (request.url === '/ws')
        other.handleUpgrade(request, socket, head, (ws) => ws.send('ws'));
      else setImmediate(() => server.handleUpgrade(request, socket, head));
    });
    const { messages } = await join(`${url}/tenants/7`, events);
    const [echoed, foreign] = [await bareSocket(`${url}/echo`), await bareSocket(`${url}/ws`)];
    server.broadcast({ n: 1 });
    echoed.socket.send('hello');

    await until(() => messages.length && echoed.texts.length && foreign.texts.length);
    expect([messages, echoed.texts, foreign.texts]).toEqual([[{ n: 1 }], ['hello'], ['ws']]);
    expect(errors).toEqual([]);
  });

  it('applies origins and maxConnections, and answers 503 after close', async () => {
    const { http, url } = await httpServer();
    const { server } = await serve(events, { noServer: true, port: undefined, maxConnections: 1 });
    http.on('upgrade', (...upgrade) => server.handleUpgrade(...upgrade));
    await expect(bareSocket(url, [], { origin: 'https://other.example' })).rejects.toThrow('403');
    const { closed } = await bareSocket(url);
    await expect(bareSocket(url)).rejects.toThrow('503');
    await server.close();

    expect((await closed).code).toBe(1001);
    await expect(bareSocket(url)).rejects.toThrow('503');
  });

  it('noServer opens no port and has no url', async () => {
    const listening = vi.spyOn(Server.prototype, 'listen');
    onTestFinished(() => listening.mockRestore());
    await using server = await StatusWs.listen(events, { noServer: true });
    expect(listening).not.toHaveBeenCalled();
    expect(() => server.url).toThrow('no url with noServer');
  });

  it.each([{ port: 0 }, { host: '::1' }, { path: '/live' }, { server: createServer() }])(
    'noServer refuses an address (%#)',
    async (address) => {
      await expect(StatusWs.listen(events, { noServer: true, ...address })).rejects.toThrow(
        `${Object.keys(address)[0]} must be left out with noServer`,
      );
    },
  );
});
