import { skip } from '../channels/index.js';
import { startPair } from '../channels/pair.js';
import { cpuPerUnit } from '../lib/timing.js';

const OURS = ['actorwire v1', 'actorwire v1 keyed', 'actorwire plain'];

const fanout = (burst) => ({
  section: 'Channel',
  unit: 'µs',
  better: 'lower',
  size: { clients: 1000, warmUp: 2000, duration: 4000 },
  smoke: { clients: 20, warmUp: 0, duration: 100 },
  contenders: [...OURS, 'Socket.IO', 'ws', 'uWebSockets.js'],
  skip,
  async measure({ contender, size, start }) {
    const { server, connect, deliver } = await startPair(start, contender);
    await connect(size.clients);
    // However slow a round is, send windows have opened by the end of the warm-up.
    for (let round = 0; round < 10; round++) await deliver(burst);
    return cpuPerUnit(size, [server], async () => {
      await deliver(burst);
      return burst * size.clients;
    });
  },
});

export default [
  {
    ...fanout(20),
    name: 'fanout-burst',
    title: 'Fan-out to 1,000 clients, bursts of 20: server CPU per delivery',
    targets: OURS.flatMap((of) => [
      { of, to: 'Socket.IO', must: 1 / 12 },
      { of, to: 'ws', must: 1 / 10 },
      { of, to: 'uWebSockets.js', aim: 1 },
    ]),
  },
  {
    ...fanout(1),
    name: 'fanout-single',
    title: 'Fan-out to 1,000 clients, one message per turn: server CPU per delivery',
    targets: OURS.flatMap((of) => [
      { of, to: 'Socket.IO', must: 0.85 },
      { of, to: 'ws', aim: 1 },
    ]),
  },
];
