import { once } from 'node:events';
import { createServer } from 'node:http';
import { Server } from 'socket.io';
import { io as connect } from 'socket.io-client';
import { crash } from '../lib/check.js';

const WEBSOCKET = ['websocket'];

export async function listen(transports = WEBSOCKET) {
  const http = createServer().listen(0, '127.0.0.1');
  const io = new Server(http, { transports });
  await once(http, 'listening');
  return { io, url: `ws://127.0.0.1:${http.address().port}` };
}

/** A client that fails the run if it loses its connection. */
export function dial(url, transports = WEBSOCKET) {
  // Without forceNew, clients of one process could share a socket.
  const socket = connect(url, { transports, forceNew: true });
  return socket.on('connect_error', crash).on('disconnect', crash);
}

export async function serve({ transports }) {
  const { io, url } = await listen(transports);
  const add = ({ a, b }, answer) => answer(a + b);
  io.on('connection', (socket) => socket.on('add', add));
  return {
    url,
    broadcast: (message) => io.emit('status', message),
    connections: () => io.sockets.sockets.size,
  };
}

export async function open(url, onMessage, { transports }) {
  const socket = dial(url, transports).on('status', onMessage);
  await new Promise((resolve) => socket.once('connect', resolve));
  return { add: (a, b) => socket.emitWithAck('add', { a, b }) };
}
