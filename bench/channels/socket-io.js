import { once } from 'node:events';
import { createServer } from 'node:http';
import { Server } from 'socket.io';
import { io as connect } from 'socket.io-client';
import { crash } from '../lib/check.js';

const transports = ['websocket'];

export async function serve() {
  const http = createServer().listen(0, '127.0.0.1');
  const io = new Server(http, { transports });
  const add = ({ a, b }, answer) => answer(a + b);
  io.on('connection', (socket) => socket.on('add', add));
  await once(http, 'listening');
  return {
    url: `ws://127.0.0.1:${http.address().port}`,
    broadcast: (message) => io.emit('status', message),
    connections: () => io.sockets.sockets.size,
  };
}

export async function open(url, onMessage) {
  // Without forceNew, clients of one process could share a socket.
  const socket = connect(url, { transports, forceNew: true });
  socket.on('status', onMessage).on('connect_error', crash).on('disconnect', crash);
  await new Promise((resolve) => socket.once('connect', resolve));
  return { add: (a, b) => socket.emitWithAck('add', { a, b }) };
}
