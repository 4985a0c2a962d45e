import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { firstValueFrom, filter } from 'rxjs';
import { expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import { connect, defineChannel, type Client, type ClientState } from 'actorwire';
import { SocketServer, StatusWs, type SocketSender } from 'actorwire/node';
import { MemoryLink } from 'actorwire/testing';
import type { WebSocket } from 'ws';

const channel = defineChannel({
  toClient: z.string(),
  toServer: z.string(),
  requests: { length: { input: z.string(), output: z.number() } },
});

async function serve(link: MemoryLink, path?: string) {
  const requests = { length: (text: string) => text.length };
  const server = await StatusWs.listen(channel, { server: link.server, path, requests });
  onTestFinished(() => server.close());
  return server;
}

const reach = (client: Pick<Client, 'state$'>, wanted: ClientState) =>
  firstValueFrom(client.state$.pipe(filter((state) => state === wanted)));

async function join(link: MemoryLink, path = '', backoff = { initial: 1, max: 5 }) {
  const client = connect(link.url + path, channel, {
    createSocket: link.createSocket,
    backoff: { ...backoff, random: () => 1 },
  });
  onTestFinished(() => client.close());
  const messages: string[] = [];
  client.messages$.subscribe((message) => messages.push(message));
  await reach(client, 'open');
  return { client, messages };
}

it('carries broadcasts, commands and large requests with no socket of the system', async () => {
  const link = new MemoryLink();
  const server = await serve(link, '/live');
  const { client, messages } = await join(link, '/live');
  server.broadcast('hello');
  await client.send('command');
  expect((await server.next()).message).toBe('command');
  expect(await client.request('length', 'x'.repeat(500_000))).toBe(500_000);
  expect(messages).toEqual(['hello']);
  expect(process.getActiveResourcesInfo().filter((kind) => kind.startsWith('TCP'))).toEqual([]);
});

it('keeps a client away while cut, and lets it resume when restored', async () => {
  const link = new MemoryLink();
  const server = await serve(link);
  const events: string[] = [];
  server.peerEvents$.subscribe(({ type }) => events.push(type));
  const { client, messages } = await join(link);

  server.broadcast('on its way');
  link.cut();
  const refused = client.errors$.pipe(filter(({ message }) => message.includes('link is cut')));
  await firstValueFrom(refused);
  server.broadcast('while cut');
  const sent = client.send('waits');
  await firstValueFrom(refused);
  expect([client.state, messages, events]).toEqual(['reconnecting', [], ['connect', 'disconnect']]);

  link.restore();
  await sent;
  await vi.waitFor(() => expect(messages).toEqual(['on its way', 'while cut']));
  expect(events).toEqual(['connect', 'disconnect', 'resume']);
});

it('fails a connection that is being made when it is cut', async () => {
  const link = new MemoryLink();
  await serve(link);
  const socket = link.createSocket(link.url);
  socket.addEventListener('error', () => {});
  link.cut();
  const closed = new Promise((resolve) => socket.addEventListener('close', resolve));
  expect(await closed).toMatchObject({ code: 1006 });
});

it('cuts only its own clients when two links share a server', async () => {
  const first = new MemoryLink();
  const second = new MemoryLink(first.server);
  await serve(first);
  const [cutOff, other] = [await join(first), await join(second)];
  first.cut();
  await reach(cutOff.client, 'reconnecting');
  expect(await other.client.request('length', 'abc')).toBe(3);
});

it('works under fake timers, which then time the reconnection', async () => {
  vi.useFakeTimers();
  const link = new MemoryLink();
  await serve(link);
  const { client } = await join(link, '', { initial: 60_000, max: 60_000 });
  onTestFinished(() => void vi.useRealTimers());
  link.cut();
  await reach(client, 'reconnecting');
  link.restore();
  await vi.advanceTimersByTimeAsync(59_999);
  expect(client.state).toBe('reconnecting');
  await vi.advanceTimersByTimeAsync(1);
  expect(await reach(client, 'open')).toBe('open');
});

it('ends a session in order when its client closes', async () => {
  const link = new MemoryLink();
  const server = await serve(link);
  const { client } = await join(link);
  const ended = firstValueFrom(server.peerEvents$.pipe(filter(({ type }) => type === 'end')));
  await client.close();
  expect((await ended).peer.isConnected).toBe(false);
});

it('passes on the refusal of an upgrade', async () => {
  const link = new MemoryLink();
  (await serve(link, '/live')).errors$.subscribe();
  const socket = link.createSocket(`${link.url}/other`);
  const error = await new Promise((resolve) => socket.addEventListener('error', resolve));
  expect(error).toMatchObject({ message: expect.stringContaining('404') });
});

it('holds a writer back until the other end reads', async () => {
  const link = new MemoryLink();
  let sender!: SocketSender;
  const server = await SocketServer.listen({ server: link.server }, () => (event) => {
    sender = event.sender;
  });
  const socket = link.createSocket(link.url) as WebSocket;
  await vi.waitFor(() => expect(socket.readyState).toBe(socket.OPEN));
  socket.pause();
  let sent = 0;
  const writing = (async () => {
    for (; sent < 20; sent++) await sender.send(new Uint8Array(100_000));
  })();
  await new Promise(setImmediate);
  expect(sent).toBeLessThan(3);
  socket.resume();
  await writing;
  await server.close();
});

it('carries no async context from one end to the other', async () => {
  const storage = new AsyncLocalStorage<string>();
  const link = new MemoryLink();
  const seen: unknown[] = [];
  const server = await SocketServer.listen({ server: link.server }, () => {
    seen.push(storage.getStore());
    return ({ sender }) => void storage.run('server', () => sender.send('hello'));
  });
  onTestFinished(() => server.close());
  const socket = storage.run('client', () => link.createSocket(link.url) as WebSocket);
  socket.once('message', () => seen.push(storage.getStore()));
  await once(socket, 'message');
  expect(seen).toEqual([undefined, 'client']);
});
