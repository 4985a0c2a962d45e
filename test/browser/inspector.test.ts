import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { eventually, MARKUP, Printer, startShop, TOKEN } from '../inspector/support.js';
import { findChromium, launchChromium } from '../support/chromium.js';
import { overflowing, tabThrough } from '../support/pages.js';

const chromium = findChromium('The inspector');

const go = (page: Page, section: string) =>
  page.getByRole('navigation').getByRole('link', { name: section }).press('Enter');

/** The rows that the page shows, each with its cells by title. */
const rows = (page: Page) =>
  page
    .locator('tbody tr')
    .evaluateAll((all) =>
      all.map((row) =>
        Object.fromEntries(
          [...row.querySelectorAll<HTMLElement>('th, td')].map((cell) => [
            cell.dataset.title,
            cell.textContent,
          ]),
        ),
      ),
    );

describe.skipIf(!chromium)('the inspector', { timeout: 90_000 }, () => {
  let browser: Browser;
  beforeAll(async () => void (browser = await launchChromium(chromium)));
  afterAll(() => browser?.close());

  /** The test fails if the page logs an error, or is ever sent the token. */
  async function open(url: string, options?: BrowserContextOptions) {
    const page = await browser.newPage(options);
    const problems: string[] = [];
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('console', (message) => {
      const isProblem = message.type() === 'error' && !message.text().startsWith('WebSocket conn');
      if (isProblem) problems.push(message.text());
    });
    onTestFinished(async () => {
      await page.close();
      expect(problems).toEqual([]);
    });
    await page.goto(url);
    await page.locator('h2').waitFor();
    return page;
  }

  test('shows why a row is stale, and that it is live again', async () => {
    const { inspector, customer, changed, broken } = await startShop();
    const client = customer();
    for (const warehouse of ['north', 'south']) {
      client.stream('orders', warehouse).subscribe();
      await client.stream('orders', warehouse).snapshot();
    }
    const page = await open(inspector.url);
    await eventually(() => rows(page)).toMatchObject([
      { Stream: 'orders', Status: 'live', Watchers: '2', Runs: '2', 'Last cause': 'start' },
      { Stream: 'news', Status: 'idle', Watchers: '0', Runs: '' },
    ]);

    broken.set('south', 'no such column: total');
    changed.next();
    await eventually(async () => (await rows(page))[0]).toMatchObject({
      Status: 'stale',
      'Last error': 'no such column: total',
    });
    await page.getByRole('link', { name: 'orders' }).press('Enter');
    await eventually(() => rows(page)).toMatchObject([
      { Params: '"south"', Status: 'stale', Why: expect.stringContaining('query fails') },
      { Params: '"north"', Status: 'live', Runs: '2', 'Last cause': 'change', 'Last error': '' },
    ]);
    expect(await page.locator(':focus').textContent()).toBe('Streams');

    broken.clear();
    await eventually(() => rows(page)).toMatchObject([
      { Status: 'live' },
      { Status: 'live', Why: '', 'Last cause': 'retry' },
    ]);
  });

  test('charts messages, bytes, calls and errors', async () => {
    const { inspector, server, customer } = await startShop();
    const client = customer();
    const page = await open(inspector.url);
    const peaks = async (name: string) => {
      const charts = page.getByRole('row', { name }).getByRole('img');
      const labels = await charts.evaluateAll((all) => all.map((one) => one.ariaLabel!));
      return labels.map((label) => Number(/[\d.,]+/.exec(label)![0].replaceAll(',', '')));
    };
    for (let n = 0; n < 1000; n++) server.stream('news').broadcast('é'.repeat(49));
    await eventually(async () => (await peaks('news'))[0]).toBeGreaterThan(0);
    const [messages, bytes] = await peaks('news');
    expect(bytes! / messages!).toBeCloseTo(100, -0.5);

    await client.request('ship', 1);
    await expect(client.request('crash', 'On purpose')).rejects.toThrow();
    await go(page, 'Requests');
    await eventually(() => rows(page)).toMatchObject([
      { Request: 'ship', 'Last error': '' },
      { Request: 'crash', 'Last error': 'FAILED' },
    ]);
    const areDrawn = async (name: string) => (await peaks(name)).map((peak) => peak > 0);
    await eventually(() => areDrawn('ship')).toEqual([true, expect.anything(), false]);
    await eventually(() => areDrawn('crash')).toEqual([true, expect.anything(), true]);
  });

  test("shows peers and errors, with users' text as text and no token", async () => {
    const { inspector, server, system, customer } = await startShop();
    const client = customer();
    client.stream('orders', MARKUP).subscribe();
    await expect(client.request('crash', MARKUP)).rejects.toThrow();
    await expect(customer(`old-${TOKEN}`).request('ship', 1)).rejects.toThrow(TOKEN);
    system.spawn(() => new Printer(), { name: MARKUP }).tell('jam', 'Out of paper');
    const page = await open(inspector.url);
    const expectNoLeak = async () => {
      expect(await page.content()).not.toContain(TOKEN);
      expect(await page.locator('main img').count()).toBe(0);
    };

    await go(page, 'Peers');
    await eventually(() => rows(page)).toMatchObject([
      {
        Peer: server.peers[0]!.id,
        State: 'connected',
        Transport: 'websocket',
        'Lag, ms': expect.stringMatching(/^\d/),
        Watches: `orders ${JSON.stringify(MARKUP)}`,
      },
    ]);
    await expectNoLeak();

    await go(page, 'Errors');
    await eventually(() => rows(page)).toMatchObject([
      { From: 'system', Message: expect.stringContaining('Out of paper') },
      { From: 'server', Code: 'UNAUTHORIZED', Message: 'authenticate refused a client.' },
      { From: 'server', Code: 'FAILED', Message: expect.stringContaining(MARKUP) },
    ]);
    await expectNoLeak();
  });

  test('pages through actors by keyboard, and finds the fullest mailbox', async () => {
    const { inspector, system } = await startShop();
    const printers = Array.from({ length: 60 }, (_, n) =>
      system.spawn(() => new Printer(), { name: `printer ${n + 1}` }),
    );
    let finish = () => {};
    const done = new Promise<void>((resolve) => (finish = resolve));
    onTestFinished(() => finish());
    for (let n = 0; n < 8; n++) printers[41]!.tell('print', done);
    const page = await open(`${inspector.url}#actors`);
    const shown = async () => (await rows(page)).map(({ Actor }) => Actor);
    const range = (from: number, to: number) => printers.slice(from, to).map(({ name }) => name);

    await eventually(shown).toEqual(range(0, 25));
    await page.getByRole('button', { name: 'Next' }).press('Enter');
    await eventually(shown).toEqual(range(25, 50));
    await page.keyboard.press('Enter');
    await eventually(shown).toEqual(range(50, 60));
    expect(await page.locator(':focus').getAttribute('aria-disabled')).toBe('true');
    expect(await page.locator('footer span').textContent()).toBe('Rows 51 to 60');
    await page.getByRole('button', { name: 'Previous' }).press('Enter');
    await eventually(shown).toEqual(range(25, 50));

    await page.getByRole('link', { name: 'fullest' }).press('Enter');
    await eventually(async () => (await rows(page))[0]).toMatchObject({
      Actor: 'printer 42',
      Mailbox: '7',
    });
  });

  test.each([320, 768, 1024])('fits %i pixels, and reaches every control by Tab', async (width) => {
    const { inspector, system, customer, broken } = await startShop();
    const long = 'long'.repeat(60);
    broken.set(long, long);
    customer().stream('orders', long).subscribe();
    system.spawn(() => new Printer(), { name: long });
    const page = await open(inspector.url, { viewport: { width, height: 640 } });
    const sections = await page.getByRole('navigation').getByRole('link').allTextContents();
    expect(sections).toEqual(['Streams', 'Requests', 'Peers', 'Errors', 'Actors']);
    for (const hash of [...sections.map((name) => name.toLowerCase()), 'streams?name=orders']) {
      await page.goto('about:blank');
      await page.goto(`${inspector.url}#${hash}`);
      await page.locator('tbody tr').first().waitFor();
      expect(await overflowing(page, 'html, .bar > div, .card, tbody :is(td, th)')).toEqual([]);
      expect(await tabThrough(page, 'a, button, input, select')).toBeGreaterThan(sections.length);
    }
  });

  test('stops measuring when it is closed, and says so when the node has gone', async () => {
    const { inspector, server } = await startShop();
    const { requests } = server.parts.node.activity;
    const page = await open(inspector.url);
    expect(requests.observed).toBe(true);
    await page.goto('about:blank');
    await eventually(() => requests.observed).toBe(false);

    await page.goto(inspector.url);
    await page.locator('.card[data-status=live]').waitFor();
    await inspector.close();
    await eventually(() => page.locator('#offline').textContent()).toContain('out of date');
    expect(await page.locator('.card').getAttribute('data-status')).toBe('stale');
  });
});
