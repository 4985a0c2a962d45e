import { STATUS_CODES, type IncomingMessage, type Server } from 'node:http';
import type { Duplex } from 'node:stream';
import { failure } from '../core/errors.js';
import { quote } from '../core/text.js';

export type UpgradeHandler = (request: IncomingMessage, socket: Duplex, head: Buffer) => void;

interface Routes {
  /** The handler for `undefined` takes any path. */
  readonly byPath: Map<string | undefined, UpgradeHandler>;
  readonly listener: UpgradeHandler;
}

const routesByServer = new WeakMap<Server, Routes>();

/** Takes the upgrades at one path, and leaves the rest to others. Returns how to stop. */
export function routeUpgrades(
  server: Server,
  path: string | undefined,
  handler: UpgradeHandler,
): () => void {
  const { byPath, listener } = routesByServer.get(server) ?? createRoutes(server);
  if (byPath.has(path))
    throw failure('INVALID', `The path ${quote(path ?? '')} is in use on this server.`);
  if (byPath.size === 0) server.on('upgrade', listener);
  byPath.set(path, handler);
  return () => {
    byPath.delete(path);
    if (byPath.size === 0) server.off('upgrade', listener);
  };
}

/** Answers an upgrade with an HTTP error, and closes its socket. */
export function refuseUpgrade(socket: Duplex, status: number, message: string): void {
  const headers = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}`,
    'Connection: close',
    'Content-Type: text/plain; charset=utf-8',
    'X-Content-Type-Options: nosniff',
    `Content-Length: ${Buffer.byteLength(message)}`,
  ];
  socket.on('error', () => {});
  socket.end(`${headers.join('\r\n')}\r\n\r\n${message}`, () => socket.destroy());
}

function createRoutes(server: Server): Routes {
  const byPath: Routes['byPath'] = new Map();
  const listener: UpgradeHandler = (request, socket, head) => {
    const handler = byPath.get(request.url?.split('?', 1)[0]) ?? byPath.get(undefined);
    if (handler) return handler(request, socket, head);
    // With no other listener, Node would leave the socket open for good.
    if (server.listenerCount('upgrade') === 1)
      refuseUpgrade(socket, 404, 'No WebSocket is served at this path.');
  };
  const routes = { byPath, listener };
  routesByServer.set(server, routes);
  return routes;
}
