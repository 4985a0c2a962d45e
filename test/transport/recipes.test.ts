// Runs the code blocks of docs/hosting.md as they are printed there.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect as connectTcp, createServer } from 'node:net';
import { join as joinPath } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { afterAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket } from 'ws';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import { bareSocket, join, serve, until } from '../support/channel.js';
import { listen } from '../support/listen.js';
import { needTool, onPath } from '../support/tools.js';
import { httpServer } from './support.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const PAGE = readFileSync(joinPath(ROOT, 'docs/hosting.md'), 'utf8');
const chat = defineChannel({ toClient: z.string(), toServer: z.string() });

// The folder is inside the checkout, so that the programs find its packages.
mkdirSync(joinPath(ROOT, 'temp'), { recursive: true });
const folder = mkdtempSync(joinPath(ROOT, 'temp/recipes-'));
afterAll(() => rmSync(folder, { recursive: true }));

function blockOf(opening: string) {
  const start = PAGE.indexOf('```' + opening);
  if (start < 0) throw new Error(`The page has no block that starts with ${opening}.`);
  return PAGE.slice(PAGE.indexOf('\n', start), PAGE.indexOf('\n```', start)) + '\n';
}

function write(name: string, text: string) {
  writeFileSync(joinPath(folder, name), text);
  return joinPath(folder, name);
}

async function freePort() {
  const probe = createServer();
  const port = await listen(probe);
  await once(probe.close(), 'close');
  return port;
}

function start(program: string, args: string[], env = {}) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, stdio: [0, 'pipe', 2] });
  const exited = once(child, 'exit');
  onTestFinished(async () => void (child.kill('SIGKILL'), await exited));
  return { child, exited };
}

async function runProgram(name: string) {
  write('contract.ts', blockOf('ts\n// contract.ts'));
  const outfile = joinPath(folder, `${name}.mjs`);
  await build({
    entryPoints: [write(`${name}.ts`, blockOf(`ts\n// ${name}.ts`))],
    alias: { 'actorwire/node': './src/node.ts', actorwire: './src/index.ts' },
    absWorkingDir: ROOT,
    packages: 'external',
    bundle: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    outfile,
  });
  const started = start(process.execPath, [outfile], { PORT: await freePort() });
  return { ...started, url: String(await once(started.child.stdout!, 'data')).trim() };
}

async function expectEcho(url: string, origin?: string) {
  const headers = origin ? { origin, host: new URL(origin).host } : {};
  const joined = await join(url, chat, {
    createSocket: (url, protocols) => new WebSocket(url, protocols, { headers }),
  });
  await joined.client.send('hello');
  await until(() => joined.messages.length);
  expect(joined.messages).toEqual(['hello']);
}

const pageAt = async (url: string) => (await fetch(new URL('/', url.replace('ws', 'http')))).text();

it.each(['standalone', 'express', 'fastify', 'beside-ws', 'beside-fastify-websocket'])(
  '%s serves the channel, and says 1001 and exits on SIGTERM',
  async (name) => {
    const { url, child, exited } = await runProgram(name);
    await expectEcho(url);
    if (name === 'standalone') {
      await bareSocket(url, [], { origin: 'https://app.example.com' });
    } else {
      expect(await pageAt(url)).toBe('The page');
    }
    if (name.startsWith('beside')) {
      const other = await bareSocket(url.replace('/live', '/other'));
      await until(() => other.texts.includes('Hi'));
    }
    const { closed } = await bareSocket(url);
    child.kill('SIGTERM');

    expect((await closed).code).toBe(1001);
    expect(await exited).toEqual([0, null]);
  },
);

function findProxy(name: string, debianPackage: string) {
  const path = [...onPath(name), `/usr/sbin/${name}`].find(existsSync);
  return needTool(path, `The ${name} recipe`, `apt-get install ${debianPackage}`);
}

/** Starts a channel at /live, and a proxy before it with the recipe's two ports replaced. */
async function behind(recipe: string, startProxy: (config: string) => void) {
  const { http, port: backendPort } = await httpServer();
  const { server, errors } = await serve(chat, { server: http, path: '/live' });
  server.received$.subscribe(({ message }) => server.broadcast(message));
  const port = await freePort();
  startProxy(
    recipe.replace(/:?8080|:3000/g, (was) =>
      was === ':3000' ? `:${backendPort}` : `127.0.0.1:${port}`,
    ),
  );
  await vi.waitFor(async () => {
    const probe = connectTcp(port, '127.0.0.1');
    await once(probe, 'connect').finally(() => probe.destroy());
  }, 20_000);
  return { url: `ws://127.0.0.1:${port}/live`, errors };
}

const nginx = findProxy('nginx', 'nginx-light');

describe.skipIf(!nginx)('nginx', () => {
  function startNginx(server: string) {
    const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (kind) => `${kind}_temp_path ${kind};`,
    );
    const main = 'daemon off; master_process off; pid nginx.pid; events {}';
    const config = write(
      'nginx.conf',
      `${main} http { access_log off; ${paths.join(' ')} ${server} }`,
    );
    start(nginx!, ['-p', folder, '-e', 'stderr', '-c', config]);
  }

  it('carries the channel for a page of the public host', async () => {
    const { url, errors } = await behind(blockOf('nginx'), startNginx);
    await expectEcho(url, 'https://app.example.com');
    expect(errors).toEqual([]);
  });

  it.each([
    ['no Upgrade header', /.*header Upgrade.*/, '', 'came as plain HTTP'],
    ['no Connection header', /.*header Connection.*/, '', 'came as plain HTTP'],
    ['a slash after the port', ':3000;', ':3000/;', 'is for a path that nothing serves'],
  ])('with %s, the server says what the page says', async (_name, right, wrong, explanation) => {
    const { url, errors } = await behind(blockOf('nginx').replace(right, wrong), startNginx);
    await expect(bareSocket(url)).rejects.toThrow('Unexpected server response');
    expect(errors).toMatchObject([{ message: expect.stringContaining(explanation) }]);
    expect(PAGE).toContain(explanation);
  });
});

const haproxy = findProxy('haproxy', 'haproxy');

it.skipIf(!haproxy)('HAProxy carries the channel for a page of the public host', async () => {
  const { url, errors } = await behind(blockOf('haproxy'), (config) =>
    start(haproxy!, ['-db', '-f', write('haproxy.cfg', `global\n  maxconn 100\n${config}`)]),
  );
  await expectEcho(url, 'https://app.example.com');
  expect(errors).toEqual([]);
});
