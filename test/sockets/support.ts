import { once } from 'node:events';
import { expect, onTestFinished, vi } from 'vitest';
import { WebSocket, type ClientOptions } from 'ws';
import type { ActorwireError } from 'actorwire';
import { SocketServer } from 'actorwire/node';
import type { SocketEvent, SocketFactory, SocketServerOptions } from 'actorwire/node';

export async function serve(factory: SocketFactory, options: SocketServerOptions = {}) {
  const server = await SocketServer.listen({ port: 0, ...options }, factory);
  onTestFinished(() => server.close());
  const errors: ActorwireError[] = [];
  server.errors$.subscribe((error) => errors.push(error));
  return { server, url: server.url, errors };
}

export async function dial(url: string, options?: ClientOptions) {
  const ws = new WebSocket(url, options);
  onTestFinished(() => ws.terminate());
  const got: (string | number[])[] = [];
  ws.on('message', (data: Buffer, isBinary) => got.push(isBinary ? [...data] : data.toString()));
  const closed = new Promise((resolve) => ws.on('close', (code, why) => resolve([code, `${why}`])));
  await once(ws, 'open');
  return { ws, got, closed };
}

/** The status and the body that an upgrade is refused with. */
export async function refusalOf(url: string, options?: ClientOptions) {
  const [, response] = await once(new WebSocket(url, options), 'unexpected-response');
  return [response.statusCode, (await response.toArray()).join('')];
}

export const until = (read: () => unknown, wanted: unknown) =>
  vi.waitFor(() => expect(read()).toEqual(wanted), { timeout: 20_000, interval: 5 });

export function describeEvent(event: SocketEvent) {
  if ('data' in event) return `${event.type} ${event.data}`;
  if (event.type === 'close') return `close ${event.code} ${event.reason}`.trim();
  return event.type === 'error' ? `error ${event.error.code}` : event.type;
}

export function gate() {
  let open!: () => void;
  return { opened: new Promise<void>((resolve) => (open = resolve)), open };
}
