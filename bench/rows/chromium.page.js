// The page of the Chromium row. Its exports are the members of the global `bench`.
import { connect } from 'actorwire';
import { io } from 'socket.io-client';
import { fleet } from '../channels/fleet.js';
import { checkVehicle, vehicle } from '../lib/vehicle.js';

const PATIENCE = 20_000;

let map = new Map();
let arrivals = 0;
let failure;

const fail = (error) => (failure ??= new Error(error.message ?? error.reason ?? error));

function put(state) {
  map.set(state.id, state);
  arrivals++;
}

function watch(url) {
  const client = connect(url, fleet);
  client.errors$.subscribe(fail);
  client.gaps$.subscribe(fail);
  return client.stream('vehicles');
}

export function fillMap(url) {
  watch(url).subscribe({ next: put, error: fail });
}

export function readLatest(url) {
  watch(url).latest$.subscribe({ next: (latest) => (map = latest), error: fail });
}

export function socketIo(url) {
  io(url, { transports: ['websocket'] })
    .on('one', put)
    .on('list', (states) => states.forEach(put))
    .on('connect_error', fail)
    .on('disconnect', fail);
}

const update = (keys, number) => vehicle(number % keys, Math.floor(number / keys));

/** Waits until the map shows the last of `sent` updates. */
export async function reach(keys, sent) {
  const { id, lat } = update(keys, sent - 1);
  const deadline = performance.now() + PATIENCE;
  while (map.get(id)?.lat !== lat) {
    if (performance.now() > deadline) fail('The last update did not arrive.');
    if (failure) throw failure;
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}

/** Checks every field of every key, and gives the number of updates that a subscriber did not see. */
export function verify(keys, sent) {
  if (map.size !== keys || arrivals > sent) fail(`${map.size} keys came in ${arrivals} updates.`);
  if (failure) throw failure;
  for (let number = sent - keys; number < sent; number++) {
    const expected = update(keys, number);
    checkVehicle(map.get(expected.id), expected);
  }
  return arrivals && sent - arrivals;
}
