// Both ends of the rows that count bytes. Every contender's updates cross a real WebSocket.
import { once } from 'node:events';
import { Decoder, Encoder, schema, t } from '@colyseus/schema';
import { connect } from 'actorwire';
import { WebSocket, WebSocketServer } from 'ws';
import { listen } from '../channels/actorwire.js';
import { fleet } from '../channels/fleet.js';
import { crash, Tally } from '../lib/check.js';
import { checkVehicle, vehicle } from '../lib/vehicle.js';

// Each contender gives `deliver(states)`, which resolves once the client has them, `get(id)` for
// the client's copy, and `bytesRead()` for all that the client's TCP socket has read.

function countingSocket(url, protocols) {
  const socket = new WebSocket(url, protocols);
  socket.once('upgrade', (response) => (socket.tcp = response.socket));
  return socket;
}

async function actorwire() {
  const server = await listen(fleet, { requests: {} });
  let socket;
  const createSocket = (url, protocols) => (socket = countingSocket(url, protocols));
  const client = connect(server.url, fleet, { createSocket });
  client.errors$.subscribe(crash);
  const [copy, arrivals] = [new Map(), new Tally()];
  client.stream('vehicles').subscribe((state) => {
    copy.set(state.id, state);
    arrivals.add();
  });
  return {
    deliver(states) {
      for (const state of states) server.stream('vehicles').broadcast(state);
      return arrivals.reach(arrivals.count + states.length);
    },
    get: (id) => copy.get(id),
    bytesRead: () => socket.tcp.bytesRead,
  };
}

/** One WebSocket message for each delivery. */
async function overWs(encode, decode, get) {
  const server = new WebSocketServer({ port: 0, host: '127.0.0.1' });
  await once(server, 'listening');
  const socket = countingSocket(`ws://127.0.0.1:${server.address().port}`);
  const [[peer]] = await Promise.all([once(server, 'connection'), once(socket, 'open')]);
  return {
    async deliver(states) {
      peer.send(encode(states));
      decode((await once(socket, 'message'))[0]);
    },
    get,
    bytesRead: () => socket.tcp.bytesRead,
  };
}

function wholeJson() {
  const copy = new Map();
  return overWs(
    (states) => JSON.stringify(states.length === 1 ? states[0] : states),
    (data) => [JSON.parse(data)].flat().forEach((state) => copy.set(state.id, state)),
    (id) => copy.get(id),
  );
}

function colyseus(number) {
  const types = { string: t.string, boolean: t.boolean, number };
  const fields = Object.entries(vehicle(0, 0)).map(([name, value]) => [
    name,
    types[typeof value](),
  ]);
  const Vehicle = schema(Object.fromEntries(fields), 'Vehicle');
  const Fleet = schema({ vehicles: t.map(Vehicle) }, 'Fleet');
  Encoder.BUFFER_SIZE = 2 ** 20;
  const [source, copy] = [new Fleet(), new Fleet()];
  const [encoder, decoder] = [new Encoder(source), new Decoder(copy)];
  const encode = (states) => {
    for (const state of states) {
      if (!source.vehicles.has(state.id)) source.vehicles.set(state.id, new Vehicle());
      Object.assign(source.vehicles.get(state.id), state);
    }
    const patch = Buffer.from(encoder.encode());
    encoder.discardChanges();
    return patch;
  };
  return overWs(
    encode,
    (data) => decoder.decode(data),
    (id) => copy.vehicles.get(id),
  );
}

const CONTENDERS = {
  actorwire: { open: actorwire },
  'actorwire, unrounded': { open: actorwire, exact: true },
  '@colyseus/schema': { open: () => colyseus(t.float64) },
  // Its `number` type sends a float32 wherever that is off by less than this tolerance.
  '@colyseus/schema, lossy': { open: () => colyseus(t.number), tolerance: 1e-4 },
  'whole JSON': { open: wholeJson },
};

export async function measure(contender, { keys, ticks, isBatched }) {
  const { open, exact, tolerance } = CONTENDERS[contender];
  const link = await open();
  const send = async (tick) => {
    const states = Array.from({ length: keys }, (_, index) => vehicle(index, tick, exact));
    for (const batch of isBatched ? [states] : states.map((state) => [state])) {
      await link.deliver(batch);
      for (const state of batch) checkVehicle(link.get(state.id), state, tolerance);
    }
  };
  await send(0);
  await send(1);
  const before = link.bytesRead();
  for (let tick = 2; tick < 2 + ticks; tick++) await send(tick);
  return (link.bytesRead() - before) / (ticks * keys);
}
