import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { connect } from 'actorwire';
import { filter, firstValueFrom, take, toArray } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { backstage } from '../../playground/backstage/contract.js';
import { buildFiles } from '../../playground/backstage/files.js';
import { Ledger } from '../../playground/page/ledger.js';
import { HISTORY, plant, READING_PERIOD } from '../../playground/plant/contract.js';
import { startPlant } from '../../playground/plant/server.js';
import { listen } from '../support/listen.js';

function newDatabase() {
  const folder = mkdtempSync(join(tmpdir(), 'playground-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return join(folder, 'plant.db');
}

/** Runs the playground in a process group of its own, as a terminal does. */
function start(PORT: string, PLAYGROUND_DB = newDatabase(), withNpm = false) {
  const args = withNpm ? ['start'] : ['--import', 'tsx', 'playground/server.ts'];
  const child = spawn(withNpm ? 'npm' : process.execPath, args, {
    cwd: fileURLToPath(new URL('../..', import.meta.url)),
    env: { ...process.env, PORT, PLAYGROUND_DB },
    detached: true,
  });
  // The plant's process shares the output, so `closed` comes only when that one has ended too.
  const run = { child, output: '', closed: once(child, 'close'), url };
  onTestFinished(async () => void (child.kill('SIGKILL'), await run.closed));
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (t) => (run.output += t));

  async function url() {
    await expect.poll(() => run.output, { timeout: 50_000 }).toMatch(/http:\/\/127.0.0.1:\d+\/\n/);
    return new URL(/http:\S+/.exec(run.output)![0]);
  }
  return run;
}

function closeLater<T extends { close(): Promise<void> }>(resource: T) {
  onTestFinished(() => resource.close());
  return resource;
}

async function backstageAt({ host }: URL) {
  const faults = closeLater(connect(`ws://${host}/backstage`, backstage));
  const { pid } = await firstValueFrom(faults.stream('process'));
  return { faults, pid: pid! };
}

describe("the playground's plant", () => {
  test('has a whole chart of readings as soon as it has any', async () => {
    const { url } = closeLater(await startPlant(newDatabase()));
    const startedBy = Date.now();
    const readings = closeLater(connect(url, plant)).stream('readings', 'pump');
    const chart = await firstValueFrom(readings.pipe(take(HISTORY / READING_PERIOD), toArray()));
    expect(chart.at(-1)!.time - chart[0]!.time).toBe(HISTORY - READING_PERIOD);
    expect(chart[0]!.time).toBeLessThan(startedBy - HISTORY / 2);
  });

  test('refuses a change that does not fit its machine, and keeps the rest of the settings', async () => {
    const { url } = closeLater(await startPlant(newDatabase()));
    const client = closeLater(connect(url, plant));
    const adjust = async (level: number) =>
      client.request('adjust', { id: 'turbine', changes: { level } });
    await adjust(21);
    await expect(adjust(101)).rejects.toMatchObject({ code: 'TOO_HIGH', data: { max: 100 } });
    await expect(adjust(-1)).rejects.toMatchObject({ code: 'INVALID' });
    expect(await firstValueFrom(client.stream('settings', 'turbine'))).toEqual({
      level: 21,
      isOn: true,
      note: 'Watch the bearing',
      revision: 1,
    });
  });
});

describe("the playground's server", { timeout: 90_000 }, () => {
  test('takes a later port when its own is taken, prints its URL, and ends whole on Ctrl-C', async () => {
    const squatter = createServer();
    const taken = await listen(squatter);
    onTestFinished(() => void squatter.close());

    const run = start(String(taken));
    const url = await run.url();
    expect(run.output).toContain(`Port ${taken} is taken.`);
    expect(Number(url.port)).toBeGreaterThan(taken);
    expect(await (await fetch(`${url}?from=readme`)).text()).toContain('actorwire playground');
    expect((await fetch(`${url}package.json`)).status).toBe(404);

    const { pid } = await backstageAt(url);
    process.kill(-run.child.pid!, 'SIGINT');
    expect(await run.closed).toEqual([0, null]);
    expect(() => process.kill(pid, 0)).toThrow('ESRCH');
  });

  test('ends whole when npm alone gets SIGTERM', async () => {
    const run = start('0', newDatabase(), true);
    const url = await run.url();
    run.child.kill('SIGTERM');
    await run.closed;
    await expect(fetch(url)).rejects.toThrow();
  });

  test('leaves no plant behind when it is killed itself', async () => {
    const run = start('0');
    await run.url();
    run.child.kill('SIGKILL');
    expect(await run.closed).toEqual([null, 'SIGKILL']);
  });

  test('does not repeat a change whose answer died with the process', async () => {
    const url = await start('0').url();
    const { faults } = await backstageAt(url);
    const backoff = { initial: 50, max: 200 };
    const first = closeLater(connect(`ws://${url.host}/plant?tab=a`, plant, { backoff }));
    const second = closeLater(connect(`ws://${url.host}/plant?tab=b`, plant, { backoff }));
    await first.request('count', { tab: 'a' });

    const killed = firstValueFrom(faults.request('kill', { tab: 'a' }));
    // The faults run in order, so the answer to this one shows that the kill is armed.
    await firstValueFrom(faults.request('slow', { tab: 'no one' }));
    const change = firstValueFrom(first.request('adjust', { id: 'pump', changes: { level: 11 } }));
    await killed;
    const cut = faults.request('cut', { tab: 'a' }).subscribe();
    const settings = second.stream('settings', 'pump');
    expect(await firstValueFrom(settings)).toMatchObject({ level: 11 });
    await second.request('adjust', { id: 'pump', changes: { level: 22 } });
    cut.unsubscribe();
    await change;

    await second.request('adjust', { id: 'pump', changes: { note: 'Last' } });
    const last = await firstValueFrom(settings.pipe(filter(({ note }) => note === 'Last')));
    expect(last.level).toBe(22);
  });

  test('names a database that it cannot open, and ends', async () => {
    const database = newDatabase();
    writeFileSync(database, 'This is no database. '.repeat(100));
    const run = start('0', database);
    expect(await run.closed).toEqual([1, null]);
    expect(run.output).toContain(`The plant could not start on ${database}.`);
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
    // Of the sources, it takes only the helpers that it shares with the inspector's page.
    expect(script).not.toMatch(/^\/\/ (src\/(?!inspector\/page\/)|dist\/esm|node_modules\/ws)\//m);
  });
});

test("the playground's ledger tells holes and repeats from the numbers alone", () => {
  const seen: unknown[] = [];
  const ledger = new Ledger('missed', (...record) => seen.push(record));
  ledger.arrived(7);
  ledger.arrived(11, 'replayed');
  ledger.arrived(11);
  ledger.serverRestarted();
  for (const number of [10, 11, 12, 12]) ledger.arrived(number);
  expect(seen).toEqual([
    ['live', 1],
    ['missed', 3],
    ['replayed', 1],
    ['repeated', 1],
    ['live', 1],
    ['repeated', 1],
  ]);
});
