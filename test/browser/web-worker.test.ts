import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { findChromium, launchChromium } from '../support/chromium.js';
import { listen } from '../support/listen.js';
import type { scenarios } from '../worker/fixtures/page.js';

const chromium = findChromium('Actors in Web Workers');

describe.skipIf(!chromium)('an actor in a Web Worker', () => {
  const scripts = new Map<string | undefined, string>([['/', '']]);
  const server = createServer(({ url }, response) => {
    const type = url === '/' ? 'text/html' : 'text/javascript';
    response.writeHead(scripts.has(url) ? 200 : 404, { 'content-type': type });
    response.end(scripts.get(url));
  });
  let browser: Browser;
  let page: Page;

  beforeAll(async () => {
    for (const name of ['page', 'web-worker']) {
      const entry = fileURLToPath(new URL(`../worker/fixtures/${name}.ts`, import.meta.url));
      const options = { bundle: true, minify: true, format: 'esm', target: 'es2022' } as const;
      const { outputFiles } = await build({ ...options, entryPoints: [entry], write: false });
      scripts.set(`/${name}.js`, outputFiles[0]!.text);
    }
    browser = await launchChromium(chromium);
    page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${await listen(server)}/`);
  });
  afterAll(async () => {
    await browser?.close();
    server.close();
  });

  /** Runs a scenario, which must leave no worker behind. */
  async function run(name: keyof typeof scenarios) {
    const seen = await page.evaluate(`import('/page.js').then((page) => page.scenarios.${name}())`);
    await vi.waitFor(() => expect(page.workers()).toHaveLength(0), 20_000);
    return seen;
  }

  test('takes mail in order, streams, and runs its hooks', async () => {
    expect(await run('mail')).toEqual({
      values: Array.from({ length: 100 }, (_, index) => index + 1),
      log: ['started', 1, 'count ended'],
      notes: ['stopping', 'stopped'],
    });
  });

  test('shares a queue with others, and hears of cancellations', async () => {
    expect(await run('cancellation')).toEqual({
      idleWorkers: 1,
      logs: [
        ['started', 'unsubscribed'],
        ['started', 'aborted'],
      ],
    });
  });

  test('passes errors on, and survives what cannot be cloned', async () => {
    const invalid = { code: 'INVALID', isOurs: true };
    const own = { name: 'QuotaError', code: 'E_QUOTA', cause: 'TypeError: inner', isOurs: false };
    expect(await run('errors')).toMatchObject({ errors: [own, invalid, invalid], after: 1 });
  });

  test('moves transferred bytes there and back', async () => {
    expect(await run('transfer')).toEqual({ back: [1, 2], left: [0, 0] });
  });

  test('is replaced when it closes itself or leaves an error uncaught', async () => {
    expect(await run('deaths')).toMatchObject({
      failures: [
        { code: 'CLOSED', cause: 'It called close().' },
        { code: 'CLOSED', cause: expect.stringContaining('over quota') },
      ],
      workers: 3,
      errors: ['CLOSED', 'CLOSED'],
    });
  });

  test('says so when its script is missing', async () => {
    expect(await run('missingScript')).toMatchObject({ cause: 'Its script could not be loaded.' });
  });

  test('can be terminated while it is stuck', async () => {
    expect(await run('stuck')).toMatchObject({ code: 'CLOSED' });
  });

  test('cannot be served from a page', async () => {
    await expect(run('serveInPage')).rejects.toThrow('Call serveActor in the worker');
  });

  test("a minified bundle recognises a holder's own critical section", async () => {
    expect(await run('sections')).toBe('ran');
  });
});
