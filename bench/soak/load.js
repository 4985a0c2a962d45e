import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { firstValueFrom } from 'rxjs';
import { WebSocket } from 'ws';
import { check, crash, Tally } from '../lib/check.js';
import { checkStatus } from '../lib/status.js';
import { channels } from './contract.js';
import { cut, openLink } from './link.js';
import { stayOnStreams, visitStreams } from './streams.load.js';

export { residentHasStreams } from './streams.load.js';

const VISIT_EVERY = 100;
const MAX_VISITS = 300;
const STAY = 200;
const KINDS = Object.keys(channels);
const WAYS = ['leaves', 'resumes', 'vanishes', 'plain'];

const counts = { visits: 0, resumes: 0, commands: 0, deafDropped: 0 };
const resident = { first: undefined, arrivals: new Tally() };
const visits = new Set();
let urls, arriving;
let isOver = false;

const dial = (kind, options) => openLink(urls[kind], channels[kind], options);

/** From its first event on, the client must get each one, in order, once. */
function expectEveryEvent(client, onEvent) {
  let next;
  client.gaps$.subscribe(({ reason }) =>
    crash(`A gap (${reason}) came in place of event ${next}.`),
  );
  client.messages$.subscribe((message) => {
    try {
      next ??= message.seq;
      checkStatus(message, next++);
      onEvent?.(message);
    } catch (error) {
      crash(error);
    }
  });
}

async function visit(number) {
  const kind = KINDS[number % KINDS.length];
  const way = WAYS[Math.floor(number / KINDS.length) % WAYS.length];
  const link = dial(kind, way === 'plain' ? { protocol: 'plain' } : {});
  const { client } = link;
  if (kind === 'events') expectEveryEvent(client);
  await firstValueFrom(client.messages$);
  await client.send({ sender: 'visitor', entryid: number, command: true });
  counts.commands++;
  if (way !== 'plain') {
    // Both are left open, for the server to clear up.
    client.topic(`visitor-${number}`).subscribe();
    client.request('watch', null).subscribe({ error: () => {} });
    check('Sum', await client.request('add', { a: number, b: 1 }), number + 1);
  }
  await sleep(STAY);
  if (way === 'resumes' || way === 'vanishes') await cut(link);
  if (way === 'resumes') {
    check('Sum', await client.request('add', { a: number, b: 2 }), number + 2);
    counts.resumes++;
    await sleep(STAY / 4);
  }
  await client.close();
}

/** Never reads, but writes, so that the heartbeat does not rid the server of it. */
async function stayDeaf(kind) {
  while (!isOver) {
    const socket = new WebSocket(urls[kind]);
    await once(socket, 'open');
    socket.pause();
    const command = JSON.stringify({ sender: 'deaf', entryid: 0, command: true });
    const writing = setInterval(() => socket.send(command), 1000);
    await new Promise((resolve) => socket.on('error', () => {}).on('close', resolve));
    clearInterval(writing);
    counts.deafDropped++;
  }
}

/** A v1 client that stops reading whenever it has been greeted. */
function stayDeafInV1(kind) {
  const link = dial(kind);
  link.client.errors$.subscribe();
  link.client.state$.subscribe((state) => state === 'open' && link.socket.pause());
}

export function begin(serverUrls) {
  urls = serverUrls;
  expectEveryEvent(dial('events').client, ({ seq }) => {
    resident.first ??= seq;
    resident.arrivals.add();
  });
  for (const kind of KINDS) {
    stayDeaf(kind).catch(crash);
    stayDeafInV1(kind);
  }
  stayOnStreams(urls.streams);
  // By the clock, since the number of parked sessions follows the rate.
  const began = performance.now();
  arriving = setInterval(() => {
    while (counts.visits < (performance.now() - began) / VISIT_EVERY) {
      const number = counts.visits++;
      const both = Promise.all([visit(number), visitStreams(urls.streams, number)]);
      const visiting = both.then(() => visits.delete(visiting), crash);
      visits.add(visiting);
    }
    if (visits.size > MAX_VISITS) crash('Visits are piling up: they hang, or the machine is busy.');
  }, VISIT_EVERY);
}

export async function finish() {
  isOver = true;
  clearInterval(arriving);
  await Promise.all(visits);
  return counts;
}

/** The client that stayed throughout has every event up to the last. */
export const residentHas = (broadcasts) => resident.arrivals.reach(broadcasts - resident.first);
