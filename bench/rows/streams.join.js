// The server, or the crowd, of the row in which clients join a large state.
import { once } from 'node:events';
import { WebSocket, WebSocketServer } from 'ws';
import * as ours from '../channels/actorwire.js';
import { fleet } from '../channels/fleet.js';
import * as socketIo from '../channels/socket-io.js';
import { check, crash } from '../lib/check.js';
import { checkVehicle, vehicle } from '../lib/vehicle.js';

// One vehicle in this many moves before each crowd, so that no crowd gets the last one's snapshot.
const MOVING = 20;

const STATES = {
  vehicles: vehicle,
  places(index, tick) {
    const { id, lat, lon, speed } = vehicle(index, tick);
    return { id, lat, lon, speed };
  },
};

// `serve(stream)` gives `{ url, set(state) }`, and `read(url, stream)` joins, gives the list of states and leaves.
const CONTENDERS = {
  actorwire: {
    async serve(stream) {
      const server = await ours.listen(fleet, { requests: {} });
      return { url: server.url, set: (state) => server.stream(stream).broadcast(state) };
    },
    async read(url, stream) {
      const client = await ours.dial(url, fleet);
      const map = await new Promise((resolve, error) => {
        const next = (latest) => latest.size > 0 && resolve(latest);
        client.stream(stream).latest$.subscribe({ next, error });
      });
      await client.close();
      return [...map.values()];
    },
  },
  'Socket.IO': {
    async serve() {
      const { io, url } = await socketIo.listen();
      const states = new Map();
      io.on('connection', (socket) => socket.emit('list', [...states.values()]));
      return { url, set: (state) => states.set(state.id, state) };
    },
    async read(url) {
      const socket = socketIo.dial(url);
      const list = await new Promise((resolve) => socket.once('list', resolve));
      socket.off('disconnect').close();
      return list;
    },
  },
  'ws, a cached buffer': {
    async serve() {
      const server = new WebSocketServer({ port: 0, host: '127.0.0.1' });
      const states = new Map();
      let cached;
      server.on('connection', (socket) => {
        cached ??= Buffer.from(JSON.stringify([...states.values()]));
        socket.send(cached, { binary: false });
      });
      await once(server, 'listening');
      const set = (state) => {
        states.set(state.id, state);
        cached = undefined;
      };
      return { url: `ws://127.0.0.1:${server.address().port}`, set };
    },
    async read(url) {
      const socket = new WebSocket(url).on('error', crash);
      const [data] = await once(socket, 'message');
      socket.close();
      return JSON.parse(data);
    },
  },
};

let server, keyCount, stateOf;

export async function listen(contender, { stream, keys }) {
  server = await CONTENDERS[contender].serve(stream);
  stateOf = STATES[stream];
  keyCount = keys;
  for (let index = 0; index < keys; index++) server.set(stateOf(index, 0));
  return server.url;
}

export function move(tick) {
  for (let index = 0; index < keyCount; index += MOVING) server.set(stateOf(index, tick));
}

export async function visit(contender, url, { stream, clients, keys }, tick) {
  const states = Array.from({ length: keys }, (_, n) => STATES[stream](n, n % MOVING ? 0 : tick));
  const readAndCheck = async () => {
    const list = await CONTENDERS[contender].read(url, stream);
    const copy = new Map(list.map((state) => [state.id, state]));
    check('Keys', list.length, keys);
    for (const state of states) checkVehicle(copy.get(state.id), state);
  };
  await Promise.all(Array.from({ length: clients }, readAndCheck));
}
