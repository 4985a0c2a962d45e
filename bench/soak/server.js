import { Actor, ActorSystem } from 'actorwire';
import { StatusWs } from 'actorwire/node';
import { interval } from 'rxjs';
import { check, crash } from '../lib/check.js';
import { status } from '../lib/status.js';
import { channels } from './contract.js';
import { finishStreams, serveStreams } from './streams.server.js';

export { streamsAreIdle } from './streams.server.js';

// 50 messages of 4 kB a second fill the kernel's buffers for a client that does not read.
const [TICK, MESSAGE_EVERY] = [25, 20];
const PADDING = { text: 'x'.repeat(3900) };
const FAIL_EVERY = 100;
const PLANNED = new Error('A planned failure.');

const system = new ActorSystem();
const servers = {};
const counts = { broadcasts: 0, commands: 0, failures: 0, restarts: -1 };
let plant, failing, began;

class Plant extends Actor {
  started() {
    counts.restarts++;
    this.ctx.runInterval(TICK, () => {
      // By the clock, since the size of the replay log follows the rate.
      const due = (performance.now() - began) / MESSAGE_EVERY;
      while (counts.broadcasts < due) {
        const message = status(counts.broadcasts++, 0, PADDING);
        for (const server of Object.values(servers)) server.broadcast(message);
      }
    });
  }
  add({ a, b }) {
    return a + b;
  }
  command() {
    counts.commands++;
  }
  fail() {
    counts.failures++;
    throw PLANNED;
  }
}

/** One for each session, so that actors come and go too. */
class Escort extends Actor {
  watch() {
    return interval(50);
  }
}

async function serveChannel(channel, replay) {
  const escorts = new Map();
  const server = await StatusWs.listen(channel, {
    port: 0,
    replay,
    requests: {
      add: (input) => plant.ask('add', input),
      watch: (_, { peer }) => escorts.get(peer).ask('watch'),
    },
  });
  server.peerEvents$.subscribe(({ type, peer }) => {
    if (type === 'connect') {
      const escort = system.spawn(() => new Escort());
      escorts.set(peer, escort);
    } else if (type === 'end') {
      void escorts.get(peer).stop();
      escorts.delete(peer);
    }
  });
  server.received$.subscribe(({ message }) => {
    if (message.sender === 'visitor') plant.tell('command');
  });
  // A plain client that does not read is reported when it is dropped.
  server.errors$.subscribe((error) => error.code === 'OVERLOADED' || crash(error));
  return server;
}

export async function listen(replay) {
  system.errors$.subscribe((error) => error.cause === PLANNED || crash(error));
  system.deadLetters$.subscribe(crash);
  for (const [kind, channel] of Object.entries(channels)) {
    servers[kind] = await serveChannel(channel, replay);
  }
  const backoff = { initial: 1, max: 5 };
  const supervision = { strategy: 'restart', maxRestarts: 100, period: 1000, backoff };
  began = performance.now();
  plant = system.spawn(() => new Plant(), { supervision });
  failing = setInterval(() => plant.tell('fail'), FAIL_EVERY);
  const streams = await serveStreams(system, replay);
  return { events: servers.events.url, states: servers.states.url, streams };
}

export async function finish() {
  clearInterval(failing);
  await plant.ask('add', { a: 0, b: 0 });
  await plant.stop();
  check('Restarts', counts.restarts, counts.failures);
  return { ...counts, ...finishStreams() };
}
