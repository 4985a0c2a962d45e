import { startPair } from '../channels/pair.js';

export default {
  name: 'idle-connections',
  section: 'Channel',
  title: 'Server heap per idle connection, at 10,000',
  unit: 'bytes',
  better: 'lower',
  size: { first: 100, clients: 10_000 },
  smoke: { first: 10, clients: 100 },
  contenders: ['actorwire', 'Socket.IO'],
  targets: [{ of: 'actorwire', to: 'Socket.IO', must: 0.6, aim: 0.4 }],
  async measure({ contender, size, start }) {
    const { server, connect, deliver } = await startPair(start, contender);
    await connect(size.first);
    const before = await server.memory();
    await connect(size.clients);
    const after = await server.memory();
    await deliver(1);
    const each = (kind) => (after[kind] - before[kind]) / (size.clients - size.first);
    return { value: each('heapUsed'), note: `and ${Math.round(each('external'))} in buffers` };
  },
};
