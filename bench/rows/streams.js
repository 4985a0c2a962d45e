import { skip } from '../channels/index.js';
import { cpuPerUnit } from '../lib/timing.js';

const here = (file) => new URL(file, import.meta.url);
const shared = { section: 'Streams', better: 'lower' };

/** Warms up by a count of rounds, since the server is idle for most of a round's time. */
async function cpuAfterRounds({ warmUpRounds, duration }, server, round) {
  for (let count = 1; count < warmUpRounds; count++) await round();
  return cpuPerUnit({ warmUp: 0, duration }, [server], round);
}

const bytes = (isBatched) => ({
  ...shared,
  unit: 'bytes',
  isExact: true,
  size: { keys: 200, ticks: isBatched ? 50 : 5, isBatched },
  smoke: { ticks: 2 },
  contenders: [
    'actorwire',
    'actorwire, unrounded',
    '@colyseus/schema',
    '@colyseus/schema, lossy',
    'whole JSON',
  ],
  measure: ({ contender, size, start }) => start(here('streams.bytes.js')).measure(contender, size),
});

const join = (stream) => ({
  ...shared,
  unit: 'µs',
  size: { stream, clients: 100, keys: 2000, warmUpRounds: 4, duration: 2500 },
  smoke: { clients: 5, keys: 300, warmUpRounds: 1, duration: 0 },
  contenders: ['actorwire', 'Socket.IO', 'ws, a cached buffer'],
  async measure({ contender, size, start }) {
    const [server, load] = [start(here('streams.join.js')), start(here('streams.join.js'))];
    const url = await server.listen(contender, size);
    let tick = 0;
    return cpuAfterRounds(size, server, async () => {
      await server.move(++tick);
      await load.visit(contender, url, size, tick);
      return size.clients;
    });
  },
});

const rooms = (passes) => ({
  ...shared,
  name: `streams-rooms-${10 * passes}`,
  title: `500 clients, each in 10 of 100 streams written in turn, bursts of ${10 * passes} a client: server CPU per delivery`,
  unit: 'µs',
  size: { clients: 500, rooms: 100, each: 10, passes, warmUpRounds: 60 / passes, duration: 2500 },
  smoke: { clients: 20, warmUpRounds: 1, duration: 100 },
  contenders: ['actorwire', 'actorwire topics', 'Socket.IO', 'uWebSockets.js'],
  targets: [
    { of: 'actorwire', to: 'Socket.IO', must: passes > 2 ? 1 / 12 : 1 / 10, aim: 1 / 16 },
    { of: 'actorwire', to: 'uWebSockets.js', aim: 1 },
    { of: 'actorwire topics', to: 'Socket.IO' },
  ],
  skip,
  async measure({ contender, size, start }) {
    const [server, load] = [start(here('streams.rooms.js')), start(here('streams.rooms.js'))];
    await load.enter(contender, await server.listen(contender), size);
    const deliveries = size.clients * size.each * size.passes;
    let rounds = 0;
    return cpuAfterRounds(size, server, async () => {
      await Promise.all([load.received(++rounds * deliveries), server.burst(size)]);
      return deliveries;
    });
  },
});

export default [
  {
    ...bytes(true),
    name: 'streams-bytes-batch',
    title: 'Bytes an update: 200 states of 14 fields, three numbers changing each tick',
    targets: [
      { of: 'actorwire', to: '@colyseus/schema', must: 1, aim: 0.5 },
      { of: 'actorwire', to: '@colyseus/schema, lossy' },
      { of: 'actorwire, unrounded', to: '@colyseus/schema' },
    ],
  },
  {
    ...bytes(false),
    name: 'streams-bytes-single',
    title: 'Bytes an update: the same states, one update at a time',
    targets: [
      { of: 'actorwire', to: 'whole JSON', must: 0.4, aim: 0.2 },
      { of: 'actorwire', to: '@colyseus/schema' },
    ],
  },
  {
    ...join('vehicles'),
    name: 'streams-join',
    title: '100 clients join 2,000 keys together: server CPU per client',
    targets: [
      { of: 'actorwire', to: 'Socket.IO', must: 0.6, aim: 0.35 },
      { of: 'actorwire', to: 'ws, a cached buffer' },
    ],
  },
  {
    ...join('places'),
    name: 'streams-join-small',
    title: 'The same, with states of only four fields',
    targets: [
      { of: 'actorwire', to: 'Socket.IO', must: 0.6, aim: 0.4 },
      { of: 'actorwire', to: 'ws, a cached buffer' },
    ],
  },
  rooms(2),
  rooms(10),
];
