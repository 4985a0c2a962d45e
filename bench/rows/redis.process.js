// A node, or the client, of the Redis rows.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { open, serve } from '../channels/index.js';
import { crash, Tally } from '../lib/check.js';
import { checkStatus, status } from '../lib/status.js';

/** In µs, on a clock that all processes share exactly. */
const now = () => Number(process.hrtime.bigint()) / 1000;

let server;
let sent = 0;

async function serveSocketIo(url) {
  const { Server } = await import('socket.io');
  const { createAdapter } = await import('@socket.io/redis-streams-adapter');
  const { createClient } = await import('redis');
  // Redis ends before this process does. Losing it sooner shows as missing arrivals.
  const redis = await createClient({ url, RESP: 2 })
    .on('error', () => {})
    .connect();
  const http = createServer().listen(0, '127.0.0.1');
  const adapter = createAdapter(redis, { onlyPlaintext: true });
  const io = new Server(http, { transports: ['websocket'], adapter });
  await once(http, 'listening');
  // The adapter misses what is published before its first read, and does not say when that is.
  while (!(await redis.clientList()).some(({ cmd }) => cmd === 'xread')) await sleep(5);
  return {
    url: `ws://127.0.0.1:${http.address().port}`,
    broadcast: (message) => io.emit('status', message),
  };
}

export async function listen(contender, url) {
  if (!url) server = await serve(contender);
  else if (contender === 'Socket.IO') server = await serveSocketIo(url);
  else {
    const { redisBackplane } = await import('actorwire/redis');
    server = await serve(contender, { backplane: redisBackplane({ url }) });
  }
  return server.url;
}

/** Broadcasts `count` messages in one turn. Gives the number sent since `listen`. */
export function burst(count) {
  for (let index = 0; index < count; index++) server.broadcast(status(sent++));
  return sent;
}

/** Broadcasts `rounds` bursts with a pause before each. Each message carries the time of its burst. */
export async function trickle(rounds, count, pause) {
  for (let round = 0; round < rounds; round++) {
    await sleep(pause);
    const time = now();
    for (let index = 0; index < count; index++) server.broadcast(status(sent++, time));
  }
  return sent;
}

const deliveries = new Tally();
const delays = [];
let floor;

export async function connect(contender, url) {
  await open(contender, url, (message) => {
    if (message.due > 0) delays.push(now() - message.due);
    try {
      checkStatus(message, deliveries.count);
    } catch (error) {
      crash(error);
    }
    deliveries.add();
    if (deliveries.count === floor?.count) floor.reached();
  });
}

export const received = (count) => deliveries.reach(count);

export async function receivedAtLeast(count) {
  if (deliveries.count < count) await new Promise((reached) => (floor = { count, reached }));
}

export function takeMedianDelay() {
  const sorted = delays.splice(0).sort((a, b) => a - b);
  return sorted[sorted.length >> 1];
}
