import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Endpoint } from '../../src/transport/endpoint.js';
import { bareSocket, events, fakeClock, join, serve, until } from '../support/channel.js';
import { httpServer, statusOf } from './support.js';

const WITHOUT_UPGRADE = { 'sec-websocket-key': 'dGhlIHNhbXBsZSBub25jZQ==' };
const WITHOUT_KEY = { connection: 'upgrade', upgrade: 'websocket' };
const saying = (text: string) => ({ code: 'PROTOCOL', message: expect.stringContaining(text) });

describe("a proxy's mistake is named", () => {
  it.each(['its own', 'a shared'])('a dropped Upgrade header, on %s server', async (kind) => {
    const shared = kind === 'a shared' && { server: (await httpServer()).http, path: '/live' };
    const { server, errors } = await serve(events, shared || {});
    await statusOf(server.url);
    expect(errors).toEqual([]);
    await statusOf(`${server.url}?token=secret`, WITHOUT_UPGRADE);
    expect(errors).toMatchObject([saying('pass on the Upgrade')]);
    expect(errors[0]!.message).not.toContain('secret');
  });

  it('a dropped Sec-WebSocket header', async () => {
    const { server, errors } = await serve(events);
    expect(await statusOf(server.url, WITHOUT_KEY)).toBe(400);
    expect(errors).toMatchObject([saying('Sec-WebSocket-*')]);
  });

  it('a changed path, once a minute however it varies', async () => {
    fakeClock();
    const { server, errors } = await serve(events, { path: '/live' });
    for (const end of ['/', '/a', '/b'])
      await expect(bareSocket(server.url + end)).rejects.toThrow('404');
    expect(errors).toMatchObject([saying('"/live/" is for a path')]);
    expect(errors[0]!.message).toContain('is at "/live"');
    vi.advanceTimersByTime(60_000);
    await expect(bareSocket(`${server.url}/c`)).rejects.toThrow('404');
    expect(errors).toHaveLength(2);
  });

  it('a changed path beside other listeners, unless one of them serves it', async () => {
    fakeClock();
    const { http, url } = await httpServer();
    const { errors } = await serve(events, { server: http, path: '/live' });
    const { server: other } = await serve(events, { noServer: true, port: undefined });
    http.on('upgrade', (request, socket, head) => {
      if (request.url === '/other') other.handleUpgrade(request, socket, head);
      else socket.destroy();
    });
    await join(`${url}/other`, events);
    await expect(bareSocket(`${url}/hmr`)).rejects.toThrow();
    vi.advanceTimersByTime(1000);
    expect(errors).toEqual([]);

    await expect(bareSocket(`${url}/live/`, ['actorwire.v1'])).rejects.toThrow();
    vi.advanceTimersByTime(1000);
    expect(errors).toMatchObject([saying('"/live/" is for a path')]);
  });
});

it('every refusal is counted by its cause, also those that are not reported', async () => {
  fakeClock();
  let isWaiting = false;
  const endpoint = new Endpoint(
    { path: '/live', maxConnections: 1 },
    { report() {}, upgrade: () => (isWaiting = true) },
  );
  await endpoint.listen();
  onTestFinished(() => endpoint.close());
  const { url } = endpoint;
  await expect(bareSocket(url, [], { origin: 'https://other.example' })).rejects.toThrow('403');
  for (const end of ['/a', '/b']) await expect(bareSocket(url + end)).rejects.toThrow('404');
  await statusOf(url, WITHOUT_UPGRADE);
  const late = expect(bareSocket(url)).rejects.toThrow('503');
  await until(() => isWaiting);
  await expect(bareSocket(url)).rejects.toThrow('503');
  vi.advanceTimersByTime(10_000);
  await late;

  expect(endpoint.refusals).toEqual({
    origin: 1,
    maxConnections: 1,
    handshakeTimeout: 1,
    path: 2,
    headers: 1,
    clash: 0,
  });
});
