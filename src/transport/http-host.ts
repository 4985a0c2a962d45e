import { once } from 'node:events';
import { createServer, type RequestListener, type Server } from 'node:http';
import { Server as TlsServer } from 'node:tls';
import { failure, type Report } from '../core/errors.js';

const requireUpgrade: RequestListener = (_request, response) => {
  response.writeHead(426, {
    'Content-Type': 'text/plain',
    Upgrade: 'websocket',
    Connection: 'close',
  });
  response.end('This is a WebSocket endpoint.');
};

/** Starts an HTTP server that serves upgrades, and by default nothing else. */
export async function listenForUpgrades(
  port: number,
  host: string,
  report: Report,
  onRequest = requireUpgrade,
): Promise<Server> {
  const server = createServer(onRequest);
  try {
    await once(server.listen({ port, host, backlog: 4096 }), 'listening');
  } catch (cause) {
    const isTaken = (cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
    const message = isTaken
      ? `Port ${port} on ${host} is in use (EADDRINUSE). Stop what holds it, or pass another port; 0 picks a free one.`
      : `Cannot listen on port ${port} of ${host}: ${(cause as Error).message}`;
    throw failure('UNAVAILABLE', message, cause);
  }
  server.on('error', (cause) =>
    report(failure('UNAVAILABLE', 'The server could not accept a connection.', cause)),
  );
  return server;
}

/** Where a client on this machine reaches `server`, if it listens on a port. */
export function urlOf(server: Server, path = ''): string | undefined {
  const bound = server.address();
  if (bound === null || typeof bound === 'string') return undefined;
  const { address, port } = bound;
  const isWildcard = address === '::' || address === '0.0.0.0';
  const host = isWildcard ? '127.0.0.1' : address.includes(':') ? `[${address}]` : address;
  return `${server instanceof TlsServer ? 'wss' : 'ws'}://${host}:${port}${path}`;
}
