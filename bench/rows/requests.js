import { startPair } from '../channels/pair.js';

const requests = (inFlight) => ({
  section: 'Channel',
  unit: 'requests/s',
  better: 'higher',
  size: { inFlight, warmUp: 1000, duration: 2000 },
  smoke: { warmUp: 0, duration: 100 },
  async measure({ contender, size, start }) {
    const limits = { maxMessagesPerSecond: 10_000_000 };
    const { server, load, connect } = await startPair(start, contender, { limits });
    await connect(1);
    await server.startMeter();
    const value = await load.request(size);
    const { cpu, elapsed } = await server.stopMeter();
    return { value, note: `server CPU ${Math.round(cpu / elapsed / 10)}%` };
  },
});

export default [
  {
    ...requests(64),
    name: 'requests-64',
    title: 'Requests over one socket, 64 in flight',
    contenders: ['actorwire', 'Socket.IO', 'tRPC'],
    targets: [
      { of: 'actorwire', to: 'Socket.IO', must: 2, aim: 4 },
      { of: 'actorwire', to: 'tRPC', must: 4, aim: 10 },
    ],
  },
  {
    ...requests(1),
    name: 'requests-1',
    title: 'Requests over one socket, one in flight',
    contenders: ['actorwire', 'Socket.IO'],
    targets: [{ of: 'actorwire', to: 'Socket.IO', must: 0.9, aim: 1.2 }],
  },
];
