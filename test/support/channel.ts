import { once } from 'node:events';
import { createServer } from 'node:http';
import { inflateSync } from 'node:zlib';
import type { Observable } from 'rxjs';
import { expect, inject, onTestFinished, vi } from 'vitest';
import { WebSocket, WebSocketServer, type ClientOptions, type ServerOptions } from 'ws';
import * as z from 'zod';
import {
  connect,
  defineChannel,
  httpFallback,
  type ActorwireError,
  type Channel,
  type ConnectOptions,
  type Gap,
  type HttpFallbackOptions,
  type RequestSchemas,
  type StreamSchemas,
  type StreamStatus,
} from 'actorwire';
import { StatusWs, type StatusWsOptions } from 'actorwire/node';
import { listen } from './listen.js';
import { passingEvents } from './passing-events.js';
import { startProxy } from './tcp-proxy.js';

declare module 'vitest' {
  interface ProvidedContext {
    transport?: 'http';
  }
}

/** The tests of delivery run a second time, in which `serve` and `dial` use the fallback. */
export const isOverHttp = inject('transport') === 'http';

/** A `createSocket` for a client that is to use the fallback at once. */
export function noWebSocket(): never {
  throw new Error('WebSockets are blocked.');
}

const foreignUrls = new Set<string>();

/** A `createSocket` of the tests may have a `fetch` that does the same for the fallback. */
function overHttp(url: string, { createSocket, protocol }: ConnectOptions): ConnectOptions {
  const { fetch } = (createSocket ?? {}) as HttpFallbackOptions;
  const needsSocket = protocol === 'plain' || foreignUrls.has(url) || (createSocket && !fetch);
  if (!isOverHttp || needsSocket) return {};
  return { createSocket: noWebSocket, fallback: httpFallback({ fetch }) };
}

export const events = defineChannel({
  toClient: z.object({ n: z.number(), pad: z.string().optional() }),
  toServer: z.object({ n: z.number(), pad: z.string().optional() }),
});

export const states = defineChannel({
  toClient: z.object({ name: z.string(), n: z.number(), pad: z.string().optional() }),
  toServer: z.object({ n: z.number() }),
  key: (status) => status.name,
});

export const upTo = (count: number, from = 0) => Array.from({ length: count }, (_, i) => from + i);
export const numbers = (messages: readonly { n: number }[]) => messages.map(({ n }) => n);
export const codes = (errors: readonly { code: string }[]) => errors.map(({ code }) => code);

// Taken before any test fakes them, so that waiting for a socket never moves a fake clock.
const { setTimeout: realTimeout, setImmediate: realImmediate } = globalThis;
const realNow = performance.now.bind(performance);

export const nextTurn = () => new Promise((resolve) => realImmediate(resolve));

export async function until(condition: () => unknown) {
  const { testPath } = expect.getState();
  const giveUpAt = realNow() + 25_000;
  while (!condition()) {
    // Files share a process, so a wait that its own file has left behind must not fail a later one.
    if (expect.getState().testPath !== testPath) await new Promise(() => {});
    if (realNow() > giveUpAt) throw new Error(`Never came true: ${String(condition)}`);
    await new Promise((resolve) => realTimeout(resolve, 1));
  }
}

/** Fakes the clocks for one test. Sockets go on working. */
export function fakeClock() {
  vi.useFakeTimers({
    toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'performance', 'Date'],
  });
  onTestFinished(() => void vi.useRealTimers());
}

/** Closes something when the test ends, moving a fake clock on to its deadline if it must. */
function closeLater(resource: { close(): Promise<unknown> }) {
  onTestFinished(async () => {
    let isClosed = false;
    void resource.close().then(() => (isClosed = true));
    await until(() => isClosed || (vi.isFakeTimers() && !vi.advanceTimersByTime(500)));
  });
}

export function record<T>(source: Observable<T>) {
  const values: T[] = [];
  source.subscribe((value) => values.push(value));
  return values;
}

export async function serve<
  S extends z.core.$ZodType,
  R extends z.core.$ZodType,
  Q extends RequestSchemas,
  I = undefined,
  T extends StreamSchemas = Record<never, never>,
>(
  channel: Channel<S, R, Q, T>,
  options: StatusWsOptions<NoInfer<S>, NoInfer<Q>, I, NoInfer<T>> = {},
) {
  const address = options.server ? {} : { port: 0 };
  const server = await StatusWs.listen<S, R, Q, I, T>(channel, {
    ...address,
    http: isOverHttp,
    ...options,
  } as never);
  closeLater(server);
  return { server, errors: record(server.errors$), peerEvents: record(server.peerEvents$) };
}

/** A client that reconnects quickly, with everything that it emits. */
export function dial<
  S extends z.core.$ZodType,
  R extends z.core.$ZodType,
  Q extends RequestSchemas,
  T extends StreamSchemas = Record<never, never>,
>(url: string, channel: Channel<S, R, Q, T>, options: ConnectOptions = {}) {
  const client = connect(url, channel, {
    backoff: { initial: 2, max: 10 },
    ...options,
    ...overHttp(url, options),
  });
  closeLater(client);
  return {
    client,
    messages: record(client.messages$),
    gaps: record(client.gaps$),
    errors: record(client.errors$),
    states: record(client.state$),
    reaches: (state: string) => until(() => client.state === state),
  };
}

/** As `dial`, once the client is open. */
export async function join<
  S extends z.core.$ZodType,
  R extends z.core.$ZodType,
  Q extends RequestSchemas,
  T extends StreamSchemas = Record<never, never>,
>(url: string, channel: Channel<S, R, Q, T>, options?: ConnectOptions) {
  const dialled = dial(url, channel, options);
  await dialled.reaches('open');
  return dialled;
}

export async function proxyTo(url: string) {
  const proxy = await startProxy(url);
  onTestFinished(() => proxy.close());
  return proxy;
}

/** A socket from `ws` that knows nothing of this library. */
export async function bareSocket(url: string, protocols: string[] = [], options?: ClientOptions) {
  const socket = new WebSocket(url, protocols, options);
  const texts: string[] = [];
  socket.on('message', (data) => texts.push(String(data)));
  socket.on('error', () => {});
  const closed = new Promise<{ code: number; reason: string }>((resolve) =>
    socket.on('close', (code, reason) => resolve({ code, reason: String(reason) })),
  );
  onTestFinished(() => socket.terminate());
  await once(socket, 'open');
  return { socket, texts, closed, parsed: () => texts.flatMap((text) => JSON.parse(text)) };
}

/** A hand-driven client of actorwire.v1, after its welcome. It answers nothing by itself. */
export async function rawV1(url: string, hello: object = {}) {
  const bare = await bareSocket(url, ['actorwire.v1']);
  const send = (...frames: object[]) =>
    bare.socket.send(JSON.stringify(frames.length > 1 ? frames : frames[0]));
  const frames = (type: string) => bare.parsed().filter((frame) => frame.t === type);
  send({ t: 'hello', ...hello });
  await until(() => frames('welcome').length);
  return { ...bare, send, frames, welcome: frames('welcome')[0] };
}

/** A stock `ws` server. */
export async function foreignServer(
  onSocket: (socket: WebSocket) => void,
  options?: ServerOptions,
) {
  const http = createServer();
  const sockets = new WebSocketServer({ server: http, ...options });
  sockets.on('connection', (socket) => onSocket(socket.on('error', () => {})));
  const url = `ws://127.0.0.1:${await listen(http)}`;
  foreignUrls.add(url);
  onTestFinished(() => {
    sockets.clients.forEach((socket) => socket.terminate());
    http.close();
    foreignUrls.delete(url);
  });
  return url;
}

/** Subscribes to a stream or a topic, and keeps everything that it emits. */
export function watch<T>(
  stream: Observable<T> & { status$: Observable<StreamStatus>; gaps$: Observable<Gap> },
) {
  const values: T[] = [];
  const statuses: StreamStatus[] = [];
  const gaps: string[] = [];
  const failures: ActorwireError[] = [];
  const subscription = stream.subscribe({
    next: (value) => values.push(value),
    error: (error) => failures.push(error),
  });
  subscription.add(stream.status$.subscribe((status) => statuses.push(status)));
  subscription.add(stream.gaps$.subscribe(({ reason }) => gaps.push(reason)));
  return {
    values,
    statuses,
    gaps,
    failures,
    stop: () => subscription.unsubscribe(),
    is: (status: StreamStatus) => until(() => statuses.at(-1) === status),
  };
}

/** As `watch`, once the stream is live. */
export async function watchLive<T>(stream: Parameters<typeof watch<T>>[0]) {
  const watched = watch(stream);
  await watched.is('live');
  return watched;
}

/** A `createSocket` that keeps what the server sent, with compressed messages inflated. */
export function tap() {
  const messages: { text: string; bytes: number; isBinary: boolean }[] = [];
  const createSocket = (url: string, protocols: string[]) =>
    new WebSocket(url, protocols).on('message', (data: ArrayBuffer, isBinary) => {
      const text = String(isBinary ? inflateSync(data) : data);
      messages.push({ text, bytes: data.byteLength, isBinary });
    });
  createSocket.fetch = passingEvents((event, deliver) => {
    const [, name, data = ''] = /^(?:event: (\w+)\n)?data: (.*)/s.exec(event.trimEnd()) ?? [];
    const bytes = Buffer.from(data, name ? 'base64' : 'utf8');
    if (!name) messages.push({ text: data, bytes: bytes.length, isBinary: false });
    if (name === 'deflate')
      messages.push({ text: String(inflateSync(bytes)), bytes: bytes.length, isBinary: true });
    deliver();
  });
  const frames = (type: string) =>
    messages.flatMap(({ text }) => JSON.parse(text)).filter(({ t }) => t === type);
  return { createSocket, messages, frames };
}
