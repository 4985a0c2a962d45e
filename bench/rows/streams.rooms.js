// The server, or the clients, of the row in which each client is in a few of many streams.
import { once } from 'node:events';
import { filter, firstValueFrom } from 'rxjs';
import { WebSocket } from 'ws';
import * as ours from '../channels/actorwire.js';
import * as socketIo from '../channels/socket-io.js';
import { crash, Tally } from '../lib/check.js';
import { checkStatus, status } from '../lib/status.js';
import { noise } from '../lib/vehicle.js';

// `serve()` gives `{ url, publish(room, message) }`, and `open(url, rooms, onMessage)` resolves once
// the server has the client in all of its rooms.
const CONTENDERS = {
  actorwire: {
    async serve() {
      const { fleet } = await import('../channels/fleet.js');
      const server = await ours.listen(fleet, { requests: {} });
      const publish = (room, message) => server.stream('room', room).broadcast(message);
      return { url: server.url, publish };
    },
    async open(url, rooms, next) {
      const client = await ours.dial(url, (await import('../channels/fleet.js')).fleet);
      const watch = (room) => {
        const stream = client.stream('room', room);
        stream.subscribe({ next, error: crash });
        return firstValueFrom(stream.status$.pipe(filter((status) => status === 'live')));
      };
      await Promise.all(rooms.map(watch));
    },
  },
  'actorwire topics': {
    async serve() {
      const server = await ours.listen(ours.events);
      const publish = (room, message) => server.broadcast(message, { topic: `room-${room}` });
      return { url: server.url, publish };
    },
    async open(url, rooms, next) {
      const client = await ours.dial(url, ours.events);
      for (const room of rooms) client.topic(`room-${room}`).subscribe({ next, error: crash });
      // The answer shows that the server has read all that was sent before.
      await client.request('add', { a: 1, b: 2 });
    },
  },
  'Socket.IO': {
    async serve() {
      const { io, url } = await socketIo.listen();
      io.on('connection', (socket) =>
        socket.on('join', (rooms, done) => done(socket.join(rooms.map((room) => `room-${room}`)))),
      );
      return { url, publish: (room, message) => io.to(`room-${room}`).emit('status', message) };
    },
    open: (url, rooms, next) => socketIo.dial(url).on('status', next).emitWithAck('join', rooms),
  },
  'uWebSockets.js': {
    async serve() {
      const { app, url } = await (
        await import('../channels/uws.js')
      ).listen({
        message(socket, data) {
          for (const room of JSON.parse(Buffer.from(data))) socket.subscribe(`room-${room}`);
          socket.send('joined');
        },
      });
      const publish = (room, message) => app.publish(`room-${room}`, JSON.stringify(message));
      return { url, publish };
    },
    async open(url, rooms, next) {
      const socket = new WebSocket(url).on('error', crash).on('close', crash);
      await once(socket, 'open');
      socket.send(JSON.stringify(rooms));
      await once(socket, 'message');
      socket.on('message', (data) => next(JSON.parse(data)));
    },
  },
};

let server;
let sent = 0;

export async function listen(contender) {
  server = await CONTENDERS[contender].serve();
  return server.url;
}

/** Writes to each room in turn, `passes` times over, in one turn of the event loop. */
export function burst({ rooms, passes }) {
  for (const end = sent + rooms * passes; sent < end; sent++) {
    server.publish(sent % rooms, status(sent));
  }
}

const deliveries = new Tally();

export async function enter(contender, url, { clients, rooms, each }) {
  for (let client = 0; client < clients; client++) {
    const own = Array.from({ length: rooms }, (_, room) => room)
      .sort((a, b) => noise(client, a) - noise(client, b))
      .slice(0, each)
      .sort((a, b) => a - b);
    let count = 0;
    await CONTENDERS[contender].open(url, own, (message) => {
      try {
        checkStatus(message, Math.floor(count / each) * rooms + own[count++ % each]);
      } catch (error) {
        crash(error);
      }
      deliveries.add();
    });
  }
}

export const received = (count) => deliveries.reach(count);
