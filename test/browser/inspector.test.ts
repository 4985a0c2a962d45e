import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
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
    const names = ['parcel', 'depot', ...printers.map(({ name }) => name)];
    const range = (from: number, to: number) => names.slice(from, to);

    await eventually(shown).toEqual(range(0, 25));
    await page.getByRole('button', { name: 'Next' }).press('Enter');
    await eventually(shown).toEqual(range(25, 50));
    await page.keyboard.press('Enter');
    await eventually(shown).toEqual(range(50, 62));
    expect(await page.locator(':focus').getAttribute('aria-disabled')).toBe('true');
    expect(await page.locator('footer span').textContent()).toBe('Rows 51 to 62');
    await page.getByRole('button', { name: 'Previous' }).press('Enter');
    await eventually(shown).toEqual(range(25, 50));

    await page.getByRole('link', { name: 'fullest' }).press('Enter');
    await eventually(async () => (await rows(page))[0]).toMatchObject({
      Actor: 'printer 42',
      Mailbox: '7',
    });
  });

  test('finds an entity by id and by index, and shows its state, owner and timers', async () => {
    const { inspector, parcels } = await startShop();
    const ids = Array.from({ length: 30 }, (_, n) => `p${n + 10}`);
    await Promise.all(
      ids.map((id) => parcels.get(id).ask('set', { step: 'sent', weight: 2, note: '' })),
    );
    await parcels.get(MARKUP).ask('set', { step: '7', weight: 7, note: 'a <b>bold</b> note' });
    await parcels.get(MARKUP).ask('remind', Date.UTC(2099, 0, 2, 12));
    const page = await open(`${inspector.url}#entities`, { timezoneId: 'UTC' });
    await eventually(() => rows(page)).toMatchObject([
      { Name: 'parcel', Saved: '31', 'Running here': '31', Indexes: 'step, weight' },
      { Name: 'depot', Saved: '0' },
    ]);
    async function find(by: string, value: string) {
      await page.getByLabel('Find by').selectOption(by);
      await page.getByLabel('Value').fill(value);
      await page.keyboard.press('Enter');
    }
    const found = async () =>
      (await rows(page)).map(({ Entity }) => Entity?.slice('parcel/'.length));

    await find('parcel: step', 'sent');
    await eventually(found).toEqual(ids.slice(0, 25));
    await page.getByRole('button', { name: 'Next' }).press('Enter');
    await eventually(found).toEqual(ids.slice(25));
    // The same text is a number in one index, and text in the other.
    for (const index of ['weight', 'step']) {
      await find(`parcel: ${index}`, 'nothing');
      await page.getByText('No entity has this value.').waitFor();
      await find(`parcel: ${index}`, '7');
      await eventually(found).toEqual([MARKUP]);
    }
    await find('id', 'nobody');
    await page.getByText('No entity has this id.').waitFor();
    expect(parcels.host.isRunning('nobody')).toBe(false);
    await find('id', 'x'.repeat(3000));
    await page.getByRole('alert').getByText('Params are over 2048 characters.').waitFor();

    await find('id', MARKUP);
    await eventually(() => page.locator('.facts dd').allTextContents()).toEqual([
      'This node',
      '2 Jan 2099, 12:00:00',
      "{ step: '7', weight: 7, note: 'a <b>bold</b> note' }",
    ]);
    await eventually(() => rows(page)).toMatchObject([
      { Message: "post('east')", From: 'The timer reminder', Due: '2 Jan 2099, 12:00:00' },
    ]);
    expect(await page.locator('main :is(img, b)').count()).toBe(0);
  });

  test('shows parked messages with no search, and retries and discards them', async () => {
    const { inspector, system, parcels, depots, store, world } = await startShop();
    await parcels.get('p1').ask('post', 'east', 'first', 'behind');
    await parcels.get('p2').ask('post', 'west', MARKUP);
    await system.settled();
    const page = await open(inspector.url);
    await eventually(() => page.locator('#overview').textContent()).toContain('Parked2');
    await go(page, 'Parked');
    const row = (name: string) => page.getByRole('row', { name });
    expect(await row('depot/west').textContent()).toContain(`Shut for ${MARKUP}`);

    await row('depot/east').getByRole('link').press('Enter');
    await eventually(() => rows(page)).toMatchObject([
      { Message: "receive('first')", From: 'parcel/p1', Due: 'parked', Attempts: '1' },
      { Message: "receive('behind')", Due: 'now', Attempts: '0', Actions: '' },
    ]);
    await page.goBack();

    world.isDepotShut = false;
    const retry = row('depot/east').getByRole('button', { name: 'Retry' });
    vi.spyOn(store.messages!, 'retry').mockRejectedValueOnce(new Error('disk I/O error'));
    await retry.press('Enter');
    await eventually(() => row('depot/east').getByRole('alert').textContent()).toContain(
      'disk I/O',
    );
    await retry.press('Enter');
    await eventually(() => world.received).toEqual(['first', 'behind']);
    await eventually(() => rows(page)).toMatchObject([{ To: 'depot/west' }]);
    expect(await page.locator(':focus').textContent()).toBe('Parked');

    page.once('dialog', (dialog) => void dialog.dismiss());
    await page.getByRole('button', { name: 'Discard' }).press('Enter');
    expect(await depots.parked()).toHaveLength(1);
    page.once('dialog', (dialog) => void dialog.accept());
    await page.getByRole('button', { name: 'Discard' }).press('Enter');
    await page.getByText('No message is parked.').waitFor();
    await page.getByRole('status').getByText('Discarded receive(').waitFor();
    expect(await depots.parked()).toEqual([]);
    expect(world.received).toEqual(['first', 'behind']);
  });

  test('says why a store cannot be read, and recovers with it', async () => {
    const { inspector, store } = await startShop();
    const parked = vi.spyOn(store.messages!, 'parked').mockRejectedValue(new Error('is locked'));
    const page = await open(`${inspector.url}#parked`);
    const problem = () => page.locator('.card > .problem').textContent();
    await eventually(problem).toBe('"parcel": The store failed: is locked');
    parked.mockRestore();
    await page.getByText('No message is parked.').waitFor();
    expect(await problem()).toBe('');
  });

  test.each([320, 768, 1024])('fits %i pixels, and reaches every control by Tab', async (width) => {
    const { inspector, system, parcels, customer, broken } = await startShop();
    const long = 'long'.repeat(60);
    broken.set(long, long);
    customer().stream('orders', long).subscribe();
    system.spawn(() => new Printer(), { name: long });
    await parcels.get(long).ask('set', { step: long, weight: 1, note: long });
    await parcels.get(long).ask('post', long, long, long);
    const page = await open(inspector.url, { viewport: { width, height: 640 } });
    const sections = await page.getByRole('navigation').getByRole('link').allTextContents();
    expect(sections).toEqual([
      'Streams',
      'Requests',
      'Peers',
      'Errors',
      'Entities',
      'Parked',
      'Actors',
    ]);
    const details = [
      'streams?name=orders',
      'entities?name=parcel',
      `entities?name=depot&id=${long}`,
    ];
    for (const hash of [...sections.map((name) => name.toLowerCase()), ...details]) {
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
