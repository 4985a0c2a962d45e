import { once } from 'node:events';
import { WebSocket, WebSocketServer } from 'ws';
import { crash } from '../lib/check.js';

export async function serve() {
  const server = new WebSocketServer({ port: 0, host: '127.0.0.1' });
  await once(server, 'listening');
  return {
    url: `ws://127.0.0.1:${server.address().port}`,
    broadcast(message) {
      const text = JSON.stringify(message);
      for (const client of server.clients) client.send(text);
    },
    connections: () => server.clients.size,
  };
}

export async function open(url, onMessage) {
  const socket = new WebSocket(url);
  socket.on('message', (data) => onMessage(JSON.parse(data)));
  socket.on('error', crash).on('close', (code) => crash(`A socket closed with ${code}.`));
  await once(socket, 'open');
  return {};
}
