import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createClient } from 'redis';
import { onTestFinished } from 'vitest';
import { listen } from './listen.js';
import { needTool, onPath } from './tools.js';

/** Undefined if redis-server is missing; use it with `describe.skipIf`. */
export function findRedis(suite: string) {
  return needTool(onPath('redis-server')[0], suite, 'apt-get install redis-server');
}

export async function freePort() {
  const server = createServer();
  const port = await listen(server);
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** A redis-server on loopback for one test. It keeps only what `SAVE` has written. */
export async function startRedis(...options: string[]) {
  const dir = await mkdtemp(join(tmpdir(), 'actorwire-redis-'));
  const port = await freePort();
  const url = `redis://127.0.0.1:${port}`;
  let child: ChildProcess | undefined;

  const start = async () => {
    const args = ['--port', String(port), '--bind', '127.0.0.1', '--dir', dir, '--save', ''];
    const started = (child = spawn('redis-server', [...args, ...options]));
    let log = '';
    await new Promise<void>((resolve, reject) => {
      started.stdout.on('data', (text) => /Ready to accept/.test((log += text)) && resolve());
      started.on('error', reject).on('exit', () => reject(new Error(`Redis ended: ${log}`)));
    });
  };
  const kill = async () => {
    if (child?.kill('SIGKILL')) await once(child, 'close');
  };
  onTestFinished(async () => {
    await kill();
    await rm(dir, { recursive: true });
  });
  await start();

  return {
    url,
    port,
    start,
    kill,
    async restart() {
      await kill();
      await start();
    },
    async command<Reply = string>(...args: (string | number)[]) {
      const client = createClient({ url, RESP: 2, socket: { reconnectStrategy: false } });
      await client.on('error', () => {}).connect();
      try {
        return (await client.sendCommand(args.map(String))) as Reply;
      } finally {
        client.destroy();
      }
    },
  };
}

export type TestRedis = Awaited<ReturnType<typeof startRedis>>;
