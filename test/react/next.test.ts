import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { transform } from 'esbuild';
import { expect, onTestFinished, test, vi } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { CHECKOUT, installInto, node, run, scratchFolder, SLOW } from '../package/project.js';
import { proxyTo, serve } from '../support/channel.js';
import { findChromium, launchChromium } from '../support/chromium.js';
import { freePort } from '../support/redis.js';
import { samplesOf } from '../support/samples.js';
import { job, north, plant } from './plant.js';
import { until } from './support.js';

const chromium = findChromium('The Next.js page of docs/frameworks.md');

const NEXT = 'node_modules/next/dist/bin/next';
const FILES = ['contract.ts', 'boilers.tsx', 'jobs.tsx', 'page.tsx'];
const LAYOUT = `import Link from 'next/link';
  export default ({ children }) => (
    <html>
      <head><link rel="icon" href="data:," /></head>
      <body><Link href="/?site=south">South</Link><main>{children}</main></body>
    </html>
  );`;

// Notes each text of the list from before hydration on, and the row that the HTML brought.
const OBSERVER = `texts = [];
  new MutationObserver(() => {
    const text = document.querySelector('main')?.textContent;
    window.firstRow ??= document.querySelector('li');
    if (firstRow && text !== texts.at(-1)) texts.push(text);
  }).observe(document, { subtree: true, childList: true, characterData: true });`;

/** Builds the manual's samples for production, from the packed package, and serves them. */
async function startSite(urls: { server: string; browser: string }) {
  const { path, remove } = await scratchFolder();
  onTestFinished(remove, SLOW);
  vi.stubEnv('NEXT_TELEMETRY_DISABLED', '1');
  vi.stubEnv('NODE_ENV', 'production');
  onTestFinished(() => void vi.unstubAllEnvs());
  await run(CHECKOUT, 'npm', 'pack', '--pack-destination', path);
  await installInto(path, `./actorwire-${manifest.version}.tgz`, 'next@16.5.3');
  await mkdir(join(path, 'app'));
  await writeFile(join(path, 'app/layout.js'), LAYOUT);
  for (const { file = '', code } of samplesOf('docs/frameworks.md')) {
    if (!FILES.includes(file)) continue;
    const url = file === 'page.tsx' ? urls.server : urls.browser;
    const connected = code.replace('wss://example.com/live', url);
    // The samples' types are checked elsewhere, which spares this project an install of TypeScript.
    const plain = await transform(connected, { loader: 'tsx', jsx: 'preserve' });
    await writeFile(join(path, 'app', file.replace(/tsx?$/, 'js')), plain.code);
  }
  await node(path, NEXT, 'build');

  const port = String(await freePort());
  const child = spawn(process.execPath, [NEXT, 'start', '-H', '127.0.0.1', '-p', port], {
    cwd: path,
  });
  onTestFinished(async () => void (child.kill('SIGKILL') && (await once(child, 'close'))));
  let log = '';
  for (const output of [child.stdout, child.stderr]) output.on('data', (text) => (log += text));
  await until(() => log, expect.stringContaining('Ready'));
  return `http://127.0.0.1:${port}`;
}

test.skipIf(!chromium)(
  'Next.js puts the rows into the HTML, hydrates them with no flash, and then follows the list',
  { timeout: SLOW },
  async () => {
    const requests = { report: () => '', rename: () => {} };
    const { server, errors } = await serve(plant, { requests });
    const jobs = server.stream('jobs', north);
    jobs.broadcast([job(1, 'Descale')]);
    server.stream('jobs', { site: 'south' }).broadcast([job(3, 'Paint')]);
    const proxy = await proxyTo(server.url);
    const site = await startSite({ server: server.url, browser: proxy.url });

    const html = await (await fetch(site)).text();
    expect(html.replaceAll('<!-- -->', '')).toContain('<li>Descale, by 2030</li>');
    await until(() => server.peers.length, 0);

    const browser = await launchChromium(chromium);
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const problems: string[] = [];
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('console', (line) => line.type() === 'error' && problems.push(line.text()));
    await page.addInitScript(OBSERVER);
    await page.goto(site);
    await page.waitForSelector('ul[aria-busy=false]');
    jobs.broadcast([job(2, 'Bleed'), job(1, 'Descale')]);
    await until(() => page.locator('li').count(), 2);
    // After a mismatch React would have replaced the row.
    expect(await page.evaluate('firstRow.isConnected')).toBe(true);

    proxy.stall();
    await page.click('a');
    await page.waitForSelector('ul[aria-busy=true]');
    proxy.release();
    await page.waitForSelector('ul[aria-busy=false]');
    expect([await page.evaluate('texts'), problems, errors]).toEqual([
      ['Descale, by 2030', 'Bleed, by 2030Descale, by 2030', 'Paint, by 2030'],
      [],
      [],
    ]);
  },
);
