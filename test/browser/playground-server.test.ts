import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { fileURLToPath } from 'node:url';
import { describe, expect, onTestFinished, test } from 'vitest';
import { buildFiles } from '../../playground/backend/files.js';
import { Tally } from '../../playground/backend/tally.js';
import { Ledger } from '../../playground/page/ledger.js';
import { listen } from '../support/listen.js';

function start(PORT: string) {
  const child = spawn(process.execPath, ['--import', 'tsx', 'playground/server.ts'], {
    cwd: fileURLToPath(new URL('../..', import.meta.url)),
    env: { ...process.env, PORT },
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const run = { child, output: '', closed: once(child, 'close') };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (t) => (run.output += t));
  return run;
}

describe("the playground's server", { timeout: 60_000 }, () => {
  test('takes a later port when its own is taken, prints its URL, and ends on a signal', async () => {
    const squatter = createServer();
    const taken = await listen(squatter);
    onTestFinished(() => void squatter.close());

    const run = start(String(taken));
    await expect.poll(() => run.output, { timeout: 40_000 }).toMatch(/http:\/\/127.0.0.1:\d+\/\n/);
    const url = new URL(/http:\S+/.exec(run.output)![0]);
    expect(run.output).toContain(`Port ${taken} is taken.`);
    expect(Number(url.port)).toBeGreaterThan(taken);
    expect(await (await fetch(`${url}?from=readme`)).text()).toContain('actorwire playground');
    expect((await fetch(`${url}package.json`)).status).toBe(404);

    run.child.kill('SIGINT');
    expect(await run.closed).toEqual([0, null]);
  });

  test('says what is wrong with a PORT that is none', async () => {
    const run = start('eighty');
    expect(await run.closed).toEqual([1, null]);
    expect(run.output).toContain('PORT must be a whole number');
  });

  test.each(['/main.js', '/worker.js'])('bundles %s from the browser build', async (path) => {
    const script = Buffer.from((await buildFiles()).get(path)!).toString();
    // esbuild heads each module with its path.
    expect(script).toMatch(/^\/\/ dist\/browser\//m);
    expect(script).not.toMatch(/^\/\/ (src|dist\/esm|node_modules\/ws)\//m);
  });
});

test("the playground's ledger tells holes and repeats from the numbers alone", () => {
  const seen: unknown[] = [];
  const ledger = new Ledger('missed', (...record) => seen.push(record));
  ledger.arrived('a', 7);
  ledger.arrived('b', 1);
  ledger.arrived('a', 11, 'replayed');
  ledger.arrived('a', 11);
  ledger.reset();
  ledger.arrived('a', 1);
  expect(seen).toEqual([
    ['live', 1, 'a'],
    ['live', 1, 'b'],
    ['missed', 3, 'a'],
    ['replayed', 1, 'a'],
    ['repeated', 1, 'a'],
    ['live', 1, 'a'],
  ]);
});

test("the playground's tally tells a command that ran late from one that ran twice", () => {
  const tally = new Tally();
  for (const serial of [1, 3, 4, 2, 3]) tally.record('a', serial);
  tally.record('b', 1);
  expect(tally.runsOf('a')).toEqual({ once: 4, twice: 1 });
  expect(tally.runsOf('b')).toEqual({ once: 1, twice: 0 });
});
