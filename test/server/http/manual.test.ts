// Runs the code blocks of docs/http.md as they are printed there, apart from their port.
import { exec, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { afterAll, expect, it, onTestFinished, vi } from 'vitest';
import { freePort } from '../../support/redis.js';
import { needTool, onPath } from '../../support/tools.js';
import { caller, failed } from './support.js';

const PAGE = readFileSync('docs/http.md', 'utf8');
const curl = needTool(onPath('curl')[0], "The manual's calls by HTTP", 'apt-get install curl');

// The folder is inside the checkout, so that the programs find its packages.
mkdirSync('temp', { recursive: true });
const folder = mkdtempSync('temp/http-manual-');
afterAll(() => rmSync(folder, { recursive: true }));

function blockOf(opening: string, port: number) {
  const start = PAGE.indexOf('\n', PAGE.indexOf('```' + opening));
  return PAGE.slice(start, PAGE.indexOf('\n```', start)).replaceAll('3000', String(port));
}

async function run(program: string) {
  const port = await freePort();
  for (const name of ['shop', program]) {
    writeFileSync(join(folder, `${name}.ts`), blockOf(`ts\n// ${name}.ts`, port));
  }
  const outfile = join(folder, `${program}.mjs`);
  await build({
    entryPoints: [join(folder, `${program}.ts`)],
    alias: { 'actorwire/node': './src/node.ts', actorwire: './src/index.ts' },
    packages: 'external',
    bundle: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    outfile,
  });
  const child = spawn(process.execPath, [outfile]);
  const exited = once(child, 'exit');
  onTestFinished(async () => void (child.kill(), await exited));
  const calls = caller(`http://127.0.0.1:${port}/live`, 'ann');
  await vi.waitFor(async () => expect((await calls.call('openapi.json')).status).toBe(200), 20_000);
  return { port, ...calls };
}

it.skipIf(!curl)('curl prints what the page says', async () => {
  const script = blockOf('sh', (await run('server')).port);
  const env = { ...process.env, no_proxy: '127.0.0.1' };
  const { stdout } = await promisify(exec)(script, { env });
  const printed = [...script.matchAll(/^# (.*)/gm)].map(([, json]) => json);
  expect([stdout, printed.length]).toEqual([printed.join(''), 2]);
});

it.each(['in-express', 'in-fastify'])('%s.ts passes requests and their bodies on', async (name) => {
  const { post } = await run(name);
  expect(await post('quote', { sku: 'bolt', count: 3 })).toEqual(
    failed(503, 'UNAVAILABLE', /no handler/),
  );
  expect((await post('quote', { sku: 'bolt', count: 0 })).body.issues).toMatchObject([
    { path: ['count'] },
  ]);
});
