import { startPair } from '../channels/pair.js';
import { sensors, status } from '../lib/status.js';
import { cpuPerUnit } from '../lib/timing.js';

const [SMALL, LARGE] = ['actorwire ×1', 'actorwire ×10'];
const here = (file) => new URL(file, import.meta.url);

/** The same work at two sizes. `cost(n, timing, start)` gives the cost of one unit at size `n`. */
export const scale = (name, title, [n, smokeN], cost) => ({
  name: `scale-${name}`,
  section: 'Ten times the work',
  title,
  unit: 'µs',
  better: 'lower',
  size: { n, warmUp: 500, duration: 1000 },
  smoke: { n: smokeN, warmUp: 0, duration: 0 },
  contenders: [SMALL, LARGE],
  // Linear cost gives 1 and quadratic 10. The margin is for caches and the garbage collector.
  targets: [{ of: LARGE, to: SMALL, must: 1.5, aim: 1 }],
  measure: ({ contender, size: { n, ...timing }, start }) =>
    cost(contender === LARGE ? 10 * n : n, timing, start),
});

async function clients(count, timing, start) {
  const { server, connect, deliver } = await startPair(start, 'actorwire');
  await connect(count);
  return cpuPerUnit(timing, [server], async () => {
    await deliver(20);
    return 20 * count;
  });
}

async function messageSize(extraEntries, timing, start) {
  const { server, load, connect, deliver } = await startPair(start, 'actorwire', { extraEntries });
  const kilobytes = JSON.stringify(status(0, 0, sensors(extraEntries))).length / 1000;
  await connect(10);
  return cpuPerUnit(timing, [server, load], async () => {
    await deliver(1);
    return kilobytes;
  });
}

/** Rounds between scale.server.js and scale.load.js, charged with the CPU of both. */
const betweenEnds = (limitsFor, round) => async (count, timing, start) => {
  const [server, load] = [start(here('scale.server.js')), start(here('scale.load.js'))];
  await load.aimAt(await server.serve(limitsFor(count)));
  let version = 0;
  return cpuPerUnit(timing, [server, load], async () => {
    await round(server, load, count, () => version++);
    return count;
  });
};

const keys = betweenEnds(
  () => ({}),
  async (server, load, count, nextVersion) => {
    const version = nextVersion();
    await server.updateKeys(count, version);
    await load.readSnapshot(count, version);
  },
);

const topics = betweenEnds(
  (maxTopics) => ({ maxTopics, maxMessagesPerSecond: 10_000_000 }),
  async (server, load, count, nextVersion) => {
    const [stored, live] = [nextVersion(), nextVersion()];
    await server.updateTopics(count, stored);
    await load.joinTopics(count, stored);
    await server.updateTopics(count, live);
    await load.leaveTopics(count);
  },
);

const commands = betweenEnds(
  () => ({ maxMessagesPerSecond: 10_000_000 }),
  (server, load, count) => Promise.all([server.consume(count), load.sendCommands(count)]),
);

/** Rounds of scale.streams.js, whose one process holds both ends. */
const onStreams = (method) => async (count, timing, start) => {
  const ends = start(here('scale.streams.js'));
  await ends.open(count);
  return cpuPerUnit(timing, [ends], async () => {
    await ends[method](count);
    return count;
  });
};

const backlog = (file, method) => async (batch, timing, start) =>
  1e6 / (await start(here(file))[method]('actorwire', { batch, ...timing }));

export default [
  scale('clients', '500 and 5,000 clients: server CPU per delivery', [500, 5], clients),
  scale('keys', '5,000 and 50,000 keys, set and read by a newcomer: CPU per key', [5000, 50], keys),
  scale('topics', '500 and 5,000 topics, joined, fed and left: CPU per topic', [500, 5], topics),
  scale(
    'streams',
    '500 and 5,000 streams, joined, fed and left: CPU per stream',
    [500, 5],
    onStreams('streams'),
  ),
  scale(
    'sources',
    '500 and 5,000 sources, started, read and left: CPU per source',
    [500, 5],
    onStreams('sources'),
  ),
  scale(
    'changes',
    '5,000 and 50,000 keys of a stream, read by a newcomer and changed: CPU per key',
    [5000, 50],
    onStreams('changes'),
  ),
  scale(
    'history',
    'A history of 5,000 and 50,000 events, replaced and read by a newcomer: CPU per event',
    [5000, 50],
    onStreams('history'),
  ),
  scale('size', 'Messages of 10 and 100 kB to 10 clients: CPU per kB', [480, 48], messageSize),
  scale('commands', '1,500 and 15,000 queued commands: CPU per command', [1500, 15], commands),
  scale(
    'tells',
    '100,000 and a million queued tells: time per message',
    [100_000, 1000],
    backlog('actors.process.js', 'tell'),
  ),
  scale(
    'asks',
    '10,000 and 100,000 queued asks: time per ask',
    [10_000, 100],
    backlog('actors.process.js', 'askBacklog'),
  ),
  scale(
    'calls',
    '10,000 and 100,000 calls queued at a concurrency limit: time per call',
    [10_000, 100],
    backlog('middleware.process.js', 'backlog'),
  ),
];
