// Both ends of the rows that do ten times the work on streams.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { defineChannel, defineStream } from 'actorwire';
import { NEVER, startWith } from 'rxjs';
import * as z from 'zod';
import { dial, listen } from '../channels/actorwire.js';
import { Status } from '../channels/schemas.js';
import { check, crash, Tally } from '../lib/check.js';
import { status } from '../lib/status.js';

const PER_TURN = 500;

let channel, server;
let version = 0;

export async function open(count) {
  channel = defineChannel({
    streams: {
      one: defineStream({ params: z.int(), state: Status }),
      sourced: defineStream({ params: z.int(), state: Status }),
      all: defineStream({ state: Status, key: ({ name }) => name }),
      log: defineStream({ event: Status, history: { maxMessages: count } }),
    },
  });
  server = await listen(channel, {
    requests: {},
    streams: { sourced: { source: (id) => NEVER.pipe(startWith(status(id))) } },
    maxTopics: count,
    // A source runs on for a while after its last watcher has left.
    maxSources: 1_000_000,
    maxKeys: 1_000_000,
    maxMessagesPerSecond: 10_000_000,
  });
}

async function inTurns(count, step) {
  for (let index = 0; index < count; index++) {
    step(index);
    if ((index + 1) % PER_TURN === 0) await nextTurn();
  }
}

/** Runs `work` with a new client. Its `watch(stream, verify)` checks and counts each message. */
async function asNewcomer(work) {
  const client = await dial(server.url, channel);
  const arrivals = new Tally();
  const watch = (stream, verify) => {
    const next = (message) => {
      verify(message);
      arrivals.add();
    };
    stream.subscribe({ next, error: crash });
  };
  await work(client, watch, arrivals);
  await client.close();
}

const state = (index) => ({ ...status(version), name: String(index) });

function checkState({ name, seq }, index) {
  check('Name', name, String(index));
  check('Version', seq, version);
}

/** Sets `count` states before a newcomer watches them, and again while it does. */
async function readAndChange(count, set, watchAll) {
  version++;
  await inTurns(count, set);
  await asNewcomer(async (client, watch, arrivals) => {
    watchAll(client, watch);
    await arrivals.reach(count);
    version++;
    await inTurns(count, set);
    await arrivals.reach(2 * count);
  });
}

export const streams = (count) =>
  readAndChange(
    count,
    (index) => server.stream('one', index).broadcast(state(index)),
    (client, watch) => {
      for (let index = 0; index < count; index++) {
        watch(client.stream('one', index), (message) => checkState(message, index));
      }
    },
  );

export function changes(count) {
  let seen = 0;
  return readAndChange(
    count,
    (index) => server.stream('all').broadcast(state(index)),
    (client, watch) =>
      watch(client.stream('all'), (message) => checkState(message, seen++ % count)),
  );
}

export const sources = (count) =>
  asNewcomer((client, watch, arrivals) => {
    const first = count * version++;
    for (let id = first; id < first + count; id++) {
      watch(client.stream('sourced', id), ({ seq }) => check('Source', seq, id));
    }
    return arrivals.reach(count);
  });

export async function history(count) {
  const first = count * version++;
  await inTurns(count, (index) => server.stream('log').broadcast(status(first + index)));
  await asNewcomer((client, watch, arrivals) => {
    watch(client.stream('log'), ({ seq }) => check('Event', seq, first + arrivals.count));
    return arrivals.reach(count);
  });
}
