import { setTimeout as sleep } from 'node:timers/promises';
import * as ours from '../channels/actorwire.js';
import { fleet } from '../channels/fleet.js';
import * as socketIo from '../channels/socket-io.js';
import { vehicle } from '../lib/vehicle.js';

const TICK = 20;

let publish, keyCount;
let sent = 0;

/** The vehicles move in turn. The first `keys` updates are the initial state. */
const nextUpdates = (length) =>
  Array.from({ length }, () => vehicle(sent % keyCount, Math.floor(sent++ / keyCount)));

export async function listen(kind, keys) {
  keyCount = keys;
  const initial = nextUpdates(keys);
  if (kind === 'actorwire') {
    const server = await ours.listen(fleet, { requests: {} });
    publish = (states) => states.forEach((state) => server.stream('vehicles').broadcast(state));
    publish(initial);
    return server.url;
  }
  const { io, url } = await socketIo.listen();
  io.on('connection', (socket) => socket.emit('list', initial));
  publish = (states) =>
    kind === 'lists' ? io.emit('list', states) : states.forEach((state) => io.emit('one', state));
  return url;
}

/** Sends `count` updates at `rate` a second. Gives the number sent since `listen`. */
export async function feed(rate, count) {
  const [began, perTick] = [performance.now(), (rate * TICK) / 1000];
  for (let tick = 0; tick * perTick < count; tick++) {
    await sleep(Math.max(0, began + tick * TICK - performance.now()));
    publish(nextUpdates(perTick));
  }
  return sent;
}
