import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { mkdir, symlink, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import type { Browser } from 'playwright-core';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { CHECKOUT, node, scratchFolder } from '../package/project.js';
import { until } from '../react/support.js';
import { findChromium, launchChromium } from '../support/chromium.js';
import { listen } from '../support/listen.js';

vi.setConfig({ testTimeout: 120_000 });

const chromium = findChromium("The guide's dashboard");
const guide = readFileSync('docs/guide.md', 'utf8');

/** The blocks of the guide that start with a file's name. */
const files = Object.fromEntries(
  [...guide.matchAll(/^```\w+\n(?:\/\/|<!--) (\S+).*\n([^]*?)^```/gm)].map(([, name, code]) => [
    name!,
    code!,
  ]),
);
const packages = [...guide.matchAll(/^npm install .*/gm)].flatMap(([command]) => [
  ...command.matchAll(/ (\S+)@([\d.]+)/g),
]);

it('the guide shows every file of examples/dashboard as it is', () => {
  const read = (name: string) => [name, readFileSync(`examples/dashboard/${name}`, 'utf8')];
  expect(files).toEqual(Object.fromEntries(readdirSync('examples/dashboard').map(read)));
});

it('the guide installs the versions that it is tested with', () => {
  expect(packages).not.toEqual([]);
  for (const [, name, wanted] of packages) {
    const { version } = JSON.parse(readFileSync(`node_modules/${name}/package.json`, 'utf8'));
    expect(`${name}@${version}`).toContain(`${name}@${wanted}.`);
  }
});

describe("a folder with the guide's files, its packages and the built library", () => {
  let folder: string;

  beforeAll(async () => {
    const { path, remove } = await scratchFolder();
    folder = path;
    for (const [name, code] of Object.entries({ ...files, 'package.json': '{"type":"module"}' })) {
      await writeFile(join(folder, name), code);
    }
    for (const [, name] of packages) {
      const link = join(folder, 'node_modules', name!);
      await mkdir(dirname(link), { recursive: true });
      await symlink(join(CHECKOUT, 'node_modules', name!), link);
    }
    await symlink(CHECKOUT, join(folder, 'node_modules/actorwire'));
    return remove;
  });

  /** Starts a program, and gives the first URL that it prints. */
  async function start(port: number, ...args: string[]) {
    const child = spawn(process.execPath, args, {
      cwd: folder,
      env: { PATH: process.env.PATH, NO_COLOR: '1', PORT: String(port) },
    });
    const exited = once(child, 'exit');
    const kill = async () => void (child.kill('SIGKILL'), await exited);
    onTestFinished(kill);
    let output = '';
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (text) => (output += text));
    await vi.waitFor(() => expect(output).toMatch(/:\/\/127.*\n/), { timeout: 60_000 });
    return { url: /\w+:\/\/127\S+/.exec(output)![0], kill };
  }

  async function openTab(browser: Browser, url: string) {
    const page = await browser.newPage();
    const crashes: string[] = [];
    page.on('pageerror', (error) => crashes.push(error.message));
    await page.goto(url);
    const office = page.getByRole('region', { name: 'office' });
    return {
      page,
      crashes,
      office,
      async signIn(name: string, password = 'demo') {
        await page.getByPlaceholder('Name').fill(name);
        await page.getByPlaceholder('Password').fill(password);
        await page.getByRole('button', { name: 'Sign in' }).click();
      },
      signOut: () => page.getByRole('button', { name: 'Sign out' }).click(),
      async setTarget(target: number) {
        await office.getByLabel('Target').fill(String(target));
        await office.getByRole('button').click();
      },
      shows: (text: string) => office.getByText(text).waitFor(),
      hasStatus: (status: unknown) => until(() => page.getByRole('status').textContent(), status),
      points: async () =>
        (await office.locator('polyline').getAttribute('points'))!.split(' ').filter(Boolean),
    };
  }

  it('compiles, and passes its own tests', async () => {
    expect(await node(folder, 'node_modules/typescript/bin/tsc')).toBe('');
    expect(await node(folder, 'node_modules/vitest/vitest.mjs', 'run', '--no-color')).toMatch(
      /Tests +2 passed/,
    );
  });

  it.skipIf(!chromium)('does in Chromium what the guide says', async () => {
    const probe = createServer();
    const vitePort = String(await listen(probe));
    const startServer = (port: number) => start(port, '--import', 'tsx', 'main.ts');
    const server = await startServer(0);
    const port = Number(new URL(server.url).port);
    await once(probe.close(), 'close');
    const vite = 'node_modules/vite/bin/vite.js';
    const { url } = await start(port, vite, '--host', '127.0.0.1', '--port', vitePort);
    const browser = await launchChromium(chromium);
    onTestFinished(() => browser.close());

    const [first, second] = [await openTab(browser, url), await openTab(browser, url)];
    await first.signIn('ada', 'wrong');
    await first.page.getByText('Could not sign in.').waitFor();
    await first.signIn('ada');
    await first.hasStatus('live');
    await until(async () => (await first.points()).length >= 3, true);
    const [oldest] = await first.points();
    await second.signIn('ada');
    await until(async () => (await second.points())[0], oldest);

    await first.setTarget(23);
    await second.shows('Set to 23 °C');
    await first.setTarget(30);
    await first.shows('The most is 26 °C.');
    await first.shows('Set to 23 °C');

    await second.signOut();
    await second.signIn('bob');
    await second.shows('Set to 20 °C');

    await server.kill();
    await first.hasStatus('stale');
    // With the server down, only the optimistic update can show this.
    await first.setTarget(25);
    await first.shows('Set to 25 °C');
    await startServer(port);
    await first.hasStatus(expect.not.stringMatching(/^(stale|live|failed)$/));
    await first.signOut();
    await first.signIn('ada');
    await first.shows('Set to 23 °C');
    expect([first.crashes, second.crashes]).toEqual([[], []]);
  });
});
