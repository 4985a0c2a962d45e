import { spawn, spawnSync } from 'node:child_process';
import { createClient } from 'redis';
import { freePort } from '../lib/free-port.js';
import { repeatFor } from '../lib/timing.js';

export const skipWithoutRedis = () =>
  spawnSync('redis-server', ['-v']).error ? 'redis-server is not on PATH' : undefined;

const shared = {
  section: 'Several nodes',
  contenders: ['actorwire', 'Socket.IO'],
  skip: skipWithoutRedis,
};

/** Runs `work` with a fresh redis-server, and a function that gives its CPU time in µs. */
export async function withRedis(work) {
  const port = await freePort();
  const options = ['--port', port, '--bind', '127.0.0.1', '--save', ''];
  const server = spawn('redis-server', options, { stdio: 'ignore' });
  // A run that fails elsewhere never returns here.
  const kill = () => server.kill('SIGKILL');
  process.once('exit', kill);
  server.unref();
  const url = `redis://127.0.0.1:${port}`;
  const client = createClient({ url }).on('error', () => {});
  try {
    await client.connect();
    client.unref();
    return await work(url, async () => {
      const times = (await client.info('cpu')).matchAll(/used_cpu_(?:sys|user):([\d.]+)/g);
      return [...times].reduce((sum, [, seconds]) => sum + seconds * 1e6, 0);
    });
  } finally {
    client.destroy();
    process.off('exit', kill);
    kill();
  }
}

/** A client on one node, and another node to broadcast from. With no Redis, they are the same. */
async function startNodes(start, contender, redisUrl) {
  const startOne = () => start(new URL('redis.process.js', import.meta.url));
  const [client, reader] = [startOne(), startOne()];
  const writer = redisUrl ? startOne() : reader;
  const url = await reader.listen(contender, redisUrl);
  if (redisUrl) await writer.listen(contender, redisUrl);
  await client.connect(contender, url);
  return { client, reader, writer };
}

const latency = (name, what, burst, pause) => ({
  ...shared,
  name: `redis-latency-${name}`,
  title: `${what} to a client of another node: median delay over that of one node`,
  unit: 'µs',
  better: 'lower',
  size: { warmUpBlocks: 10, blocks: 8, rounds: 250 / pause },
  smoke: { warmUpBlocks: 0, blocks: 1, rounds: 10 },
  targets: [{ of: 'actorwire', to: 'Socket.IO', must: 1 }],
  measure: ({ contender, size, start }) =>
    withRedis(async (url) => {
      const setups = [await startNodes(start, contender), await startNodes(start, contender, url)];
      // The two take turns, so that a change in the machine's speed falls on both.
      const medianDelays = async (blocks) => {
        for (let block = 0; block < blocks; block++) {
          for (const { client, writer } of setups) {
            await client.received(await writer.trickle(size.rounds, burst, pause));
          }
        }
        return Promise.all(setups.map(({ client }) => client.takeMedianDelay()));
      };
      await medianDelays(size.warmUpBlocks);
      const [alone, across] = (await medianDelays(size.blocks)).map(Math.round);
      return { value: across - alone, note: `${across} µs across nodes, ${alone} µs on one` };
    }),
});

const throughput = {
  ...shared,
  name: 'redis-throughput',
  title: 'Broadcasts to a client of another node, in bursts of 500 with two under way',
  unit: 'messages/s',
  better: 'higher',
  size: { burst: 500, warmUp: 1500, duration: 3000 },
  smoke: { burst: 50, warmUp: 0, duration: 100 },
  targets: [{ of: 'actorwire', to: 'Socket.IO', must: 1, aim: 3 }],
  measure: ({ contender, size, start }) =>
    withRedis(async (url, redisCpu) => {
      const { client, reader, writer } = await startNodes(start, contender, url);
      let sent = 0;
      const round = async () => {
        sent = await writer.burst(size.burst);
        await client.receivedAtLeast(sent - size.burst);
        return size.burst;
      };
      await repeatFor(size.warmUp, round);
      await client.received(sent);
      const [redisBefore] = await Promise.all([
        redisCpu(),
        writer.startMeter(),
        reader.startMeter(),
      ]);
      const count = await repeatFor(size.duration, round);
      await client.received(sent);
      const [redisAfter, writing, reading] = await Promise.all([
        redisCpu(),
        writer.stopMeter(),
        reader.stopMeter(),
      ]);
      const each = (cpu) => (cpu / count).toFixed(1);
      return {
        value: (1000 * count) / reading.elapsed,
        note: `CPU in µs per message: writer ${each(writing.cpu)}, Redis ${each(redisAfter - redisBefore)}, reader ${each(reading.cpu)}`,
      };
    }),
};

export default [
  latency('single', 'A lone broadcast', 1, 2),
  latency('burst', 'Bursts of 20', 20, 5),
  throughput,
];
