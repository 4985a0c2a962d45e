import { startPair } from '../channels/pair.js';
import { cpuPerUnit } from '../lib/timing.js';

const requests = {
  name: 'http-requests',
  section: 'Channel',
  title: 'Requests by plain HTTP, 64 in flight',
  unit: 'requests/s',
  better: 'higher',
  size: { inFlight: 64, warmUp: 2000, duration: 2000 },
  smoke: { warmUp: 0, duration: 100 },
  contenders: ['actorwire by HTTP', 'tRPC standalone'],
  targets: [{ of: 'actorwire by HTTP', to: 'tRPC standalone', must: 1.2, aim: 2 }],
  async measure({ contender, size, start }) {
    const server = start(new URL('http.server.js', import.meta.url));
    const load = start(new URL('http.load.js', import.meta.url));
    const route = await server.listen(contender);
    await server.startMeter();
    const value = await load.request(route, size);
    const { cpu, elapsed } = await server.stopMeter();
    return { value, note: `server CPU ${Math.round(cpu / elapsed / 10)}%` };
  },
};

const fanout = (burst) => ({
  section: 'Channel',
  unit: 'µs',
  better: 'lower',
  size: { clients: 500, warmUp: 2000, duration: 4000 },
  smoke: { clients: 20, warmUp: 0, duration: 100 },
  contenders: ['actorwire fallback', 'actorwire fallback keyed', 'Socket.IO polling'],
  targets: ['actorwire fallback', 'actorwire fallback keyed'].map((of) => ({
    of,
    to: 'Socket.IO polling',
    must: 1 / 3,
    aim: 1 / 10,
  })),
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
  requests,
  {
    ...fanout(20),
    name: 'http-fanout-burst',
    title: 'Fan-out over the fallback to 500 clients, bursts of 20: server CPU per delivery',
  },
  {
    ...fanout(1),
    name: 'http-fanout-single',
    title:
      'Fan-out over the fallback to 500 clients, one message per turn: server CPU per delivery',
  },
];
