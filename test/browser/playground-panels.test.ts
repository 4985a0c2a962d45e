import { readFileSync } from 'node:fs';
import { deflateSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { findChromium } from '../support/chromium.js';
import { overflowing, tabThrough } from '../support/pages.js';
import {
  actorRow,
  button,
  eventually,
  everyCommandSoFarRuns,
  figure,
} from '../support/playground.js';
import { press, pressAndSee, text, usePlayground, type Tab } from '../support/playground.js';

const chromium = findChromium("The playground's panels");

describe.skipIf(!chromium)("the playground's panels", { timeout: 90_000 }, () => {
  const { open, openShared, openWith, peer, stopClerk } = usePlayground(chromium);
  let page: Tab;
  beforeAll(async () => {
    page = await openShared({ colorScheme: 'dark' });
    // New orders would move the buttons that a test is about to reach.
    await stopClerk();
  });

  test('reaches every control by Tab, each named and with a ring that is not covered', async () => {
    const controls =
      'a, button, input:not([type=radio]), :checked[type=radio], select, summary, #frames, #alarms';
    expect(await tabThrough(page, controls)).toBeGreaterThan(40);
  });

  test('draws every chart', async () => {
    const colouredPixels = (canvases: HTMLCanvasElement[]) =>
      canvases.map((canvas) => {
        const { data } = canvas.getContext('2d')!.getImageData(0, 0, canvas.width, canvas.height);
        // Labels and grid are grey.
        const isColoured = (at: number) =>
          data[at + 3]! > 200 && Math.abs(data[at]! - data[at + 1]!) > 50;
        return data.filter((_, at) => at % 4 === 0 && isColoured(at)).length > 10;
      });
    await eventually(() => page.locator('canvas').evaluateAll(colouredPixels)).toEqual(
      Array(5).fill(true),
    );
  });

  test('logs real frames both ways, keeps 100, and pauses', async () => {
    const page = await open();
    await eventually(() => page.locator('#frames .out').allTextContents()).toContainEqual(
      expect.stringContaining('{"t":"hello"'),
    );
    await everyCommandSoFarRuns(page);
    expect(await text(page, '#frames')).not.toMatch(/"t":"(msgs?|states)"/);
    await page.getByLabel('Routine traffic').check();
    await eventually(() => text(page, '#frames')).not.toContain('"t":"hello"');
    expect(await page.locator('#frames li').count()).toBe(100);

    // Pauses while a frame waits to be drawn: the reading that has just reached the strip.
    const paused = await page.evaluate(async () => {
      const strip = document.getElementById('reading-strip')!;
      await new Promise((grown) => new MutationObserver(grown).observe(strip, { childList: true }));
      document.getElementById('pause')!.click();
      return document.getElementById('frames')!.textContent;
    });
    await everyCommandSoFarRuns(page);
    await everyCommandSoFarRuns(page);
    expect(await text(page, '#frames')).toBe(paused);

    await page.getByLabel('Pause').uncheck();
    await eventually(() => text(page, '#frames')).not.toBe(paused);
  });

  test('reads a compressed message for the wire log, and counts its size as it was sent', async () => {
    const json = JSON.stringify({ t: 'at', seq: 0, padding: 'x'.repeat(5000) });
    const compressed = deflateSync(json);
    const page = await openWith(
      '{"t":"greeting","protocol":"actorwire.v1","streams":true}',
      compressed,
    );

    await eventually(() => text(page, '#frames')).toContain('"padding":"xxx');
    expect(await text(page, '#frames')).toContain(
      `${json.length} characters came as ${compressed.length} bytes of zlib`,
    );
    await eventually(() => figure(page, '#saved')).toBeGreaterThan(95);
  });

  test('shows, behind every panel, lines of the files that run', async () => {
    const squeeze = (code: string) => code.replace(/^ +/gm, '');
    await eventually(() => page.locator('section:has(figure)').count()).toBe(6);
    for (const snippet of await page.locator('figure').all()) {
      const file = await snippet.locator('figcaption').textContent();
      const source = readFileSync(new URL(`../../${file}`, import.meta.url), 'utf8');
      const code = (await snippet.locator('pre').textContent())!;
      expect(code.length).toBeGreaterThan(20);
      expect(squeeze(source)).toContain(squeeze(code));
    }
  });

  test('shows the tree of actors, and the mailbox of the one in a Web Worker', async () => {
    // The forecasts take seconds of a core, and end with this tab.
    const page = await open();
    await eventually(() => page.locator('#server-actors .child').allTextContents()).toEqual(
      expect.arrayContaining(['machine/boiler', 'machine/pump', `counter/${page.tab}`]),
    );
    const counter = () => actorRow(page, `counter/${page.tab}`);
    await eventually(async () => (await counter()).rate).toBeGreaterThan(0);
    expect(page.workers().map((worker) => new URL(worker.url()).pathname)).toEqual(['/worker.js']);

    await pressAndSee(page, 'Ask for 200 forecasts', '#tab-actors .backlog');
    await press(page, 'Ask for 200 forecasts');
    expect(await text(page, '#burst-error')).toBe('The last forecasts are still being made.');
    await eventually(() => text(page, '#forecast')).toMatch(/^\d+ of 200: .* \d+\.\d °C$/);
  });

  test('would show a command that ran twice', async () => {
    await peer().request('count', { tab: page.tab });
    await eventually(() => figure(page, '#twice')).toBe(1);
  });

  test.each([320, 390, 768, 1024])(
    'neither overflows nor breaks a name at %i pixels',
    async (width) => {
      await page.setViewportSize({ width, height: 800 });
      await eventually(() => page.locator('#actors th[scope=row]').count()).toBeGreaterThan(6);
      await page
        .locator('details')
        .evaluateAll((all) => all.forEach((one) => one.setAttribute('open', '')));
      const boxes =
        'html, .bar > div, .card, .field, #frames, #alarms, .actions button, #stack li, td, th';
      // The charts take their new size a frame later.
      await eventually(() => overflowing(page, boxes)).toEqual([]);

      const broken = await page
        .locator('th[scope=row], .field label, dt, #stack code, .actions b')
        .evaluateAll((all) =>
          all.flatMap((one) => {
            const range = new Range();
            range.selectNodeContents(one);
            return range.getClientRects().length > 1 ? one.textContent : [];
          }),
        );
      expect(broken).toEqual([]);
    },
  );

  test('reaches each section from any other on a phone, and marks its link', async () => {
    await page.setViewportSize({ width: 320, height: 568 });
    const links = await page.getByRole('navigation').getByRole('link').all();
    expect(links.length).toBe(await page.locator('main > section').count());
    for (const link of links.reverse()) {
      const box = (await link.boundingBox())!;
      expect(Math.min(box.width, box.height)).toBeGreaterThanOrEqual(40);
      // Unlike a click on the link, this does not scroll to it first.
      await page.mouse.click(box.x + box.width / 2, box.y + box.height / 2);
      const title = page.locator(`${await link.getAttribute('href')} h2`);
      const bar = (await page.locator('.bar').boundingBox())!;
      await eventually(async () => (await title.boundingBox())!.y).toSatisfy(
        (y) => y >= bar.height && y < 300,
      );
      await eventually(() => text(page, 'nav [aria-current]')).toBe(await link.textContent());
    }
    await page.locator('#lab').evaluate((lab) => lab.scrollIntoView());
    await eventually(() => text(page, 'nav [aria-current]')).toBe('Lab');
  });

  test('follows the system into the dark, and keeps a chosen theme over a reload', async () => {
    const brightness = () =>
      page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)));
    expect(await brightness()).toBeLessThan(40);
    await press(page, 'Dark theme');
    expect(await brightness()).toBeGreaterThan(220);
    await page.reload();
    expect(await brightness()).toBeGreaterThan(220);
    expect(await button(page, 'Dark theme').getAttribute('aria-pressed')).toBe('false');
  });

  describe('the lab', () => {
    const layer = (name: string) => page.getByRole('checkbox', { name });
    /** The figures of one sample. */
    const figures = () =>
      page
        .locator('#lab dd')
        .evaluateAll((all) =>
          Object.fromEntries(all.map((dd) => [dd.id, Number(dd.textContent.replaceAll(',', ''))])),
        );
    /** The share of a sample's calls that no outcome accounts for. */
    const unexplained = ({ calls, answered, shed, failed, dropped }: Record<string, number>) =>
      Math.abs(1 - (answered! + shed! + failed! + dropped!) / calls!);

    test('shows the retries that the budget denies when every call fails', async () => {
      await page.getByLabel('Load', { exact: true }).fill('400');
      await page.getByLabel('Failure rate').fill('100');
      // A failed call was retried twice, or else denied a retry after one or none.
      await eventually(figures).toSatisfy(
        (all) =>
          all.answered === 0 &&
          all.denied > 0 &&
          all.retries < 2 * all.failed &&
          all.retries >= 2 * (all.failed - all.denied - 2) &&
          unexplained(all) < 0.05,
      );
    });

    test('sheds and retries only with the layers that do so, and shows what its cap drops', async () => {
      await page.getByLabel('Load', { exact: true }).fill('400');
      await page.getByLabel('Failure rate').fill('30');
      for (const id of ['#shed', '#retries', '#answered', '#p95']) {
        await eventually(() => figure(page, id)).toBeGreaterThan(0);
      }
      expect(await figure(page, '#in-flight')).toBeLessThanOrEqual(30);

      await layer('retry').uncheck();
      await layer('loadShed').uncheck();
      await eventually(figures).toSatisfy(
        (all) =>
          all['in-flight'] > 900 && all.dropped > 0 && all.failed > 0 && unexplained(all) < 0.05,
      );
      expect(await figures()).toMatchObject({ shed: 0, retries: 0, denied: 0 });
      expect(await figure(page, '#in-flight')).toBeLessThanOrEqual(1000);
    });

    test('applies the order of the layers, and keeps the focus on one that is moved', async () => {
      await page.getByLabel('Load', { exact: true }).fill('400');
      await layer('loadShed').check();
      await eventually(() => figure(page, '#shed')).toBeGreaterThan(0);
      expect(await button(page, 'Move loadShed outwards').isDisabled()).toBe(true);
      await press(page, 'Move loadShed inwards');
      await page.keyboard.press('Enter');
      await page.keyboard.press('Enter');
      expect((await page.locator('#stack code').allTextContents()).slice(0, 4)).toEqual([
        'buffer',
        'rateLimit',
        'concurrencyLimit',
        'loadShed',
      ]);
      expect(await button(page, 'Move loadShed outwards').isDisabled()).toBe(false);
      // Inside the limit, there is nothing left for it to refuse.
      await eventually(() => figure(page, '#in-flight')).toBeGreaterThan(100);
      await eventually(() => figure(page, '#shed')).toBe(0);
    });
  });
});
