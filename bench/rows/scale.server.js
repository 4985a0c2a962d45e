import { setImmediate as nextTurn } from 'node:timers/promises';
import { listen, states } from '../channels/actorwire.js';
import { check } from '../lib/check.js';
import { status } from '../lib/status.js';

const PER_TURN = 500;

let server;

export async function serve(limits) {
  server = await listen(states, limits);
  return server.url;
}

async function inTurns(count, step) {
  for (let index = 0; index < count; index++) {
    step(index);
    if ((index + 1) % PER_TURN === 0) await nextTurn();
  }
}

const state = (index, version) => ({ ...status(version), name: String(index) });

export const updateKeys = (count, version) =>
  inTurns(count, (index) => server.broadcast(state(index, version)));

export const updateTopics = (count, version) =>
  inTurns(count, (index) => server.broadcast(state(index, version), { topic: `room-${index}` }));

export async function consume(count) {
  for (let index = 0; index < count; index++) {
    check('Command', (await server.next()).message.entryid, index);
  }
}
