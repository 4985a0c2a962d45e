import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { createClient } from 'redis';
import { repeatFor } from '../lib/timing.js';

const shared = {
  section: 'Several nodes',
  contenders: ['actorwire', 'Socket.IO'],
  skip: () => (spawnSync('redis-server', ['-v']).error ? 'redis-server is not on PATH' : undefined),
};

/** Runs `work` with a fresh redis-server, and a function that gives its CPU time in µs. */
async function withRedis(work) {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await new Promise((resolve) => probe.close(resolve));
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

async function medianDelay({ client, writer }, count) {
  await client.received(await writer.trickle(count));
  return client.takeMedianDelay();
}

const latency = {
  ...shared,
  name: 'redis-latency',
  title: 'A lone broadcast to a client of another node: median delay over that of one node',
  unit: 'µs',
  better: 'lower',
  size: { warmUp: 3000, count: 1000 },
  smoke: { warmUp: 5, count: 20 },
  targets: [{ of: 'actorwire', to: 'Socket.IO', must: 1 }],
  measure: ({ contender, size, start }) =>
    withRedis(async (url) => {
      const medians = [];
      for (const redisUrl of [undefined, url]) {
        const nodes = await startNodes(start, contender, redisUrl);
        await medianDelay(nodes, size.warmUp);
        medians.push(Math.round(await medianDelay(nodes, size.count)));
      }
      const [alone, across] = medians;
      return { value: across - alone, note: `${across} µs across nodes, ${alone} µs on one` };
    }),
};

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

export default [latency, throughput];
