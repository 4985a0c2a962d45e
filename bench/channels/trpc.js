import { once } from 'node:events';
import { createTRPCClient, createWSClient, wsLink } from '@trpc/client';
import { initTRPC } from '@trpc/server';
import { applyWSSHandler } from '@trpc/server/adapters/ws';
import { WebSocket, WebSocketServer } from 'ws';
import { add } from './schemas.js';

export async function serve() {
  const { router, procedure } = initTRPC.create();
  const typed = procedure.input(add.input).output(add.output);
  const wss = new WebSocketServer({ port: 0, host: '127.0.0.1' });
  applyWSSHandler({ wss, router: router({ add: typed.query(({ input }) => input.a + input.b) }) });
  await once(wss, 'listening');
  return { url: `ws://127.0.0.1:${wss.address().port}`, connections: () => wss.clients.size };
}

export async function open(url) {
  const client = await new Promise((resolve) => {
    const opening = createWSClient({ url, WebSocket, onOpen: () => resolve(opening) });
  });
  const { query } = createTRPCClient({ links: [wsLink({ client })] }).add;
  return { add: (a, b) => query({ a, b }) };
}
