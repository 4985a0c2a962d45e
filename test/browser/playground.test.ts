import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { deflateSync, inflateSync } from 'node:zlib';
import { connect } from 'actorwire';
import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { startPlayground } from '../../playground/backstage/playground.js';
import { plant } from '../../playground/plant/contract.js';
import { applyChange } from '../../src/channel/change.js';
import { findChromium, launchChromium } from '../support/chromium.js';

const chromium = findChromium('The playground');
// Chromium itself logs each attempt to connect while the line is cut.
const REFUSED_SOCKET = /^WebSocket connection to 'ws:\/\/127\.0\.0\.1:\d+\/.*' failed/;

const eventually = <T>(read: () => T) => expect.poll(read, { timeout: 30_000 });
const text = (page: Page, selector: string) => page.locator(selector).textContent();
const figure = async (page: Page, selector: string) =>
  Number((await text(page, selector))?.replaceAll(',', ''));
const press = (page: Page, name: string) => page.getByRole('button', { name }).press('Enter');
const control = (page: Page, machine: string, label: string) =>
  page.getByRole('article', { name: machine }).getByLabel(label, { exact: true });
const actorRow = async (page: Page, name: string) => {
  const cells = page.locator(`#actors tr:has(th:text-is("${name}")) td`);
  const [state, mailbox, rate, restarts] = await cells.allTextContents();
  return { state, mailbox: Number(mailbox), rate: Number(rate), restarts: Number(restarts) };
};

async function counters(page: Page) {
  const ids = ['replayed', 'skipped', 'missed', 'gaps', 'repeated', 'twice'];
  return Object.fromEntries(
    await Promise.all(ids.map(async (id) => [id, await figure(page, `#${id}`)])),
  );
}

/** Waits until more commands were sent, and the server has run exactly as many. */
async function everyCommandSoFarRuns(page: Page) {
  const sent = await figure(page, '#sent');
  await eventually(() => figure(page, '#sent')).toBeGreaterThan(sent);
  await page.waitForFunction(() => {
    const [ran, sent] = ['ran', 'sent'].map((id) => document.getElementById(id)!.textContent);
    return ran === sent;
  });
  expect(await figure(page, '#twice')).toBe(0);
}

/** Presses a button and waits for an element, which may be there too briefly for polling. */
async function pressAndSee(page: Page, button: string, selector: string) {
  await page.evaluate((selector) => {
    const check = () => document.querySelector(selector) && (document.title = selector);
    new MutationObserver(check).observe(document.body, { subtree: true, childList: true });
  }, selector);
  await press(page, button);
  await eventually(() => page.title()).toBe(selector);
}

const keepsUp = (page: Page) =>
  eventually(() => page.locator('#status-strip i:nth-last-child(-n+30).live').count()).toBe(30);

describe.skipIf(!chromium)('the playground', { timeout: 90_000 }, () => {
  let browser: Browser;
  let playground: Awaited<ReturnType<typeof startPlayground>>;
  let folder: string;

  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'playground-'));
    playground = await startPlayground(0, join(folder, 'plant.db'));
    browser = await launchChromium(chromium);
  });
  afterAll(async () => {
    await browser?.close();
    await playground?.close();
    rmSync(folder, { recursive: true, force: true });
  });

  /** A tab that fails its test if it logs an error or asks anything of another server. */
  async function open({ isCut, ...options }: BrowserContextOptions & { isCut?: true } = {}) {
    const host = `127.0.0.1:${playground.port}`;
    const page = await browser.newPage(options);
    const urls: URL[] = [];
    const errors: string[] = [];
    page.on('request', (request) => urls.push(new URL(request.url())));
    const received: (string | Buffer)[] = [];
    page.on('websocket', (socket) => {
      urls.push(new URL(socket.url()));
      if (socket.url().includes('/plant')) {
        socket.on('framereceived', ({ payload }) => received.push(payload));
      }
    });
    page.on('pageerror', (error) => errors.push(error.message));
    page.on('console', (message) => {
      if (message.type() !== 'error') return;
      if (!(isCut && REFUSED_SOCKET.test(message.text()))) errors.push(message.text());
    });
    onTestFinished(async () => {
      await page.close();
      expect(errors).toEqual([]);
      expect(new Set(urls.map((url) => url.host))).toEqual(new Set([host]));
    });
    await page.goto(`http://${host}/`);
    await eventually(() => page.getByRole('article').count()).toBe(3);
    await page.locator('#reading-strip i').first().waitFor({ state: 'attached' });
    await eventually(() => figure(page, '#ran')).toBeGreaterThan(0);
    const tab = urls.map((url) => url.searchParams.get('tab')).find(Boolean)!;
    return Object.assign(page, { tab, urls, received });
  }

  function peer() {
    const client = connect(`ws://127.0.0.1:${playground.port}/plant`, plant);
    onTestFinished(() => client.close());
    return client;
  }

  test('shows a change made in one tab in a second', async () => {
    const [first, second] = [await open(), await open()];
    await control(first, 'boiler', 'Setpoint').fill('110');
    await control(first, 'pump', 'Motor').uncheck();
    await control(first, 'turbine', 'Note').fill('Seen by both');
    await first.keyboard.press('Enter');

    await eventually(() => control(second, 'boiler', 'Setpoint').inputValue()).toBe('110');
    await eventually(() => control(second, 'pump', 'Motor').isChecked()).toBe(false);
    await eventually(() => control(second, 'turbine', 'Note').inputValue()).toBe('Seen by both');
    await eventually(() => figure(second, '[aria-label=boiler] strong')).toBeGreaterThan(100);

    await control(second, 'boiler', 'Setpoint').fill('40');
    await eventually(() => control(first, 'boiler', 'Setpoint').inputValue()).toBe('40');
  });

  test('keeps markup from a peer as text, on the dashboard and in the wire log', async () => {
    const page = await open();
    const markup = '</span><img src=x onerror=alert(1)>';
    await page.getByLabel('Routine traffic').check();
    await peer().request('adjust', { id: 'boiler', changes: { note: markup } });
    await page.waitForFunction(
      (markup) => document.getElementById('frames')!.textContent.includes(markup),
      markup,
    );
    await eventually(() => control(page, 'boiler', 'Note').inputValue()).toBe(markup);
    expect(await page.locator('main img').count()).toBe(0);
  });

  test('leaves half-typed text alone while settings arrive', async () => {
    const page = await open();
    await control(page, 'pump', 'Note').fill('Not sent yet');
    await peer().request('adjust', { id: 'pump', changes: { level: 13 } });
    await eventually(() => control(page, 'pump', 'Speed').inputValue()).toBe('13');
    expect(await control(page, 'pump', 'Note').inputValue()).toBe('Not sent yet');
  });

  test('has one socket for the plant, and another for the fault buttons', async () => {
    const page = await open();
    const sockets = page.urls.filter(({ protocol }) => protocol === 'ws:');
    expect(sockets.map(({ pathname }) => pathname).sort()).toEqual(['/backstage', '/plant']);
  });

  test('has full charts from their first drawing', async () => {
    const page = await open();
    // The line is in both outer fifths of the plot. Its labels and its grid are grey.
    const isFull = (canvas: HTMLCanvasElement) =>
      [0.25, 0.85].map((share) => {
        const x = Math.round(canvas.width * share);
        const { data } = canvas.getContext('2d')!.getImageData(x, 0, 8, canvas.height);
        return data.some((red, at) => at % 4 === 0 && Math.abs(red - data[at + 1]!) > 50);
      });
    for (const canvas of await page.locator('#machines canvas').all()) {
      await eventually(async () => (await canvas.evaluate(isFull))[1]).toBe(true);
      expect(await canvas.evaluate(isFull)).toEqual([true, true]);
    }
  });

  test('raises an alarm over a limit, shows it to a later tab, and clears it', async () => {
    const page = await open();
    const alarms = (tab: Page) => tab.locator('#alarms li:has-text("pump") span').allTextContents();
    await control(page, 'pump', 'Motor').check();
    await control(page, 'pump', 'Speed').fill('100');
    await page.locator('[aria-label=pump].over-limit').waitFor();
    const later = await open();
    await control(page, 'pump', 'Motor').uncheck();

    for (const tab of [page, later]) {
      await eventually(() => alarms(tab)).toEqual([
        'Flow is normal',
        'Flow is over 200 l/min',
        'Flow is normal',
      ]);
    }
    await eventually(() => page.locator('[aria-label=pump].over-limit').count()).toBe(0);
  });

  test('shows the bytes that the browser received, beside those of whole states', async () => {
    const page = await open({ isCut: true });
    await eventually(() => figure(page, '#saved')).toBeGreaterThan(20);
    await press(page, 'Cut for 20 s');
    await eventually(() => text(page, '#connection')).toBe('reconnecting');

    const size = (value: unknown) => Buffer.byteLength(JSON.stringify(value));
    const states = new Map<string, unknown>();
    let [wire, whole] = [0, 0];
    for (const payload of page.received) {
      const json = typeof payload === 'string' ? payload : inflateSync(payload).toString();
      wire += Buffer.byteLength(payload);
      whole += Buffer.byteLength(json);
      for (const { s, d } of [JSON.parse(json)].flat().filter(({ t }) => t === 'states')) {
        whole -= size(d);
        for (let at = 0; at < d.length; at += 2) {
          const key = `${s} ${d[at]}`;
          states.set(key, applyChange(states.get(key), d[at + 1]));
          whole += size(states.get(key));
        }
      }
    }
    await eventually(() => figure(page, '#wire-bytes')).toBe(wire);
    await eventually(() => figure(page, '#whole-bytes')).toBe(whole);
  });

  test('reads a compressed message for the wire log, and counts its size as it was sent', async () => {
    const json = JSON.stringify({ t: 'at', seq: 0, padding: 'x'.repeat(5000) });
    const compressed = deflateSync(json);
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    await page.routeWebSocket(/\/plant/, (socket) => {
      socket.send('{"t":"greeting","protocol":"actorwire.v1","streams":true}');
      socket.send(compressed);
    });
    await page.goto(`http://127.0.0.1:${playground.port}/`);

    await eventually(() => text(page, '#frames')).toContain('"padding":"xxx');
    expect(await text(page, '#frames')).toContain(
      `${json.length} characters came as ${compressed.length} bytes of zlib`,
    );
    await eventually(() => figure(page, '#saved')).toBeGreaterThan(95);
  });

  test('replays every event after a short cut, which spares other tabs', async () => {
    const [page, other] = [await open({ isCut: true }), await open()];
    await pressAndSee(page, 'Cut for 2 s', '#connection[data-state=reconnecting]');
    await control(page, 'turbine', 'Valve').fill('77');

    await eventually(() => figure(page, '#replayed')).toBeGreaterThan(0);
    await eventually(() => text(page, '#connection')).toBe('open');
    await eventually(() => control(other, 'turbine', 'Valve').inputValue()).toBe('77');
    await everyCommandSoFarRuns(page);
    expect(await counters(page)).toMatchObject({ missed: 0, gaps: 0, repeated: 0 });
    await eventually(() => text(page, '#frames')).toContain('"resumed":true');
    expect(await text(page, '#frames')).not.toMatch(/"t":"(msgs?|states)"/);
    await page.locator('#reading-strip .replayed + .live').waitFor({ state: 'attached' });
    expect(await text(other, '#frames')).not.toContain('closed');
  });

  test('counts what was missed, and the gap, after a cut that outlasts the history', async () => {
    const page = await open({ isCut: true });
    await press(page, 'Cut for 20 s');
    await eventually(() => text(page, '[aria-label=pump] .age')).toMatch(/s old/);
    await eventually(() => figure(page, '#missed')).toBeGreaterThan(0);
    await everyCommandSoFarRuns(page);
    const { replayed, skipped, ...rest } = await counters(page);
    expect(rest).toMatchObject({ gaps: 1, repeated: 0 });
    expect(skipped).toBeGreaterThan(0);
    expect(replayed).toBeGreaterThan(60);
    expect(replayed).toBeLessThan(100);
  });

  test('skips statuses but no event when slowed, and catches up afterwards', async () => {
    const page = await open();
    await press(page, 'Slow this client');
    await eventually(() => figure(page, '#skipped')).toBeGreaterThan(20);
    await keepsUp(await open());

    await press(page, 'Slow this client');
    await keepsUp(page);
    expect(await counters(page)).toMatchObject({ replayed: 0, missed: 0, repeated: 0, twice: 0 });
  });

  test('restarts a crashed actor, whose mail waits and then runs once', async () => {
    const page = await open();
    await pressAndSee(page, 'Crash the boiler', '#server-actors .restarting');
    await control(page, 'boiler', 'Setpoint').fill('55');
    await eventually(() => actorRow(page, 'machine/boiler')).toMatchObject({
      state: 'running',
      restarts: 1,
    });
    await eventually(() => text(page, '#boiler-level + .value')).toBe('55 °C');
    await everyCommandSoFarRuns(page);
  });

  test('would show a command that ran twice', async () => {
    const page = await open();
    await peer().request('count', { tab: page.tab });
    await eventually(() => figure(page, '#twice')).toBe(1);
  });

  test('shows the tree of actors, and the mailbox of the one in a Web Worker', async () => {
    const page = await open();
    await eventually(() => page.locator('#server-actors .child').allTextContents()).toEqual(
      expect.arrayContaining(['machine/boiler', 'machine/pump', `counter/${page.tab}`]),
    );
    const counter = () => actorRow(page, `counter/${page.tab}`);
    await eventually(async () => (await counter()).rate).toBeGreaterThan(0);
    expect(page.workers().map((worker) => new URL(worker.url()).pathname)).toEqual(['/worker.js']);

    await pressAndSee(page, 'Ask for 200 forecasts', '#tab-actors .backlog');
    await eventually(() => text(page, '#forecast')).toMatch(/^200 of 200: .* \d+\.\d °C$/);
  });

  test('sheds and retries in the lab only with the layers that do so', async () => {
    const page = await open();
    await page.getByLabel('Load', { exact: true }).fill('400');
    await page.getByLabel('Failure rate').fill('30');
    for (const id of ['#shed', '#retries', '#answered', '#p95']) {
      await eventually(() => figure(page, id)).toBeGreaterThan(0);
    }
    expect(await figure(page, '#in-flight')).toBeLessThanOrEqual(30);

    await page.getByRole('checkbox', { name: 'retry' }).uncheck();
    await eventually(() => figure(page, '#retries')).toBe(0);
    await eventually(() => figure(page, '#failed')).toBeGreaterThan(0);

    await page.getByRole('checkbox', { name: 'loadShed' }).uncheck();
    await eventually(() => figure(page, '#shed')).toBe(0);
    await eventually(() => figure(page, '#in-flight')).toBeGreaterThan(900);
    expect(await figure(page, '#in-flight')).toBeLessThanOrEqual(1000);
  });

  test('applies the order of the layers, and keeps the focus on one that is moved', async () => {
    const page = await open();
    await page.getByLabel('Load', { exact: true }).fill('400');
    await eventually(() => figure(page, '#in-flight')).toBeGreaterThan(10);
    await press(page, 'Move loadShed inwards');
    await page.keyboard.press('Enter');
    await page.keyboard.press('Enter');
    expect((await page.locator('#stack code').allTextContents()).slice(0, 4)).toEqual([
      'buffer',
      'rateLimit',
      'concurrencyLimit',
      'loadShed',
    ]);
    // Inside the limit, there is nothing left for it to refuse.
    await eventually(() => figure(page, '#in-flight')).toBeGreaterThan(100);
    await eventually(() => figure(page, '#shed')).toBe(0);
  });

  test('draws every chart', async () => {
    const page = await open({ viewport: { width: 1280, height: 1500 } });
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

  test('shows, behind every panel, lines of the files that run', async () => {
    const page = await open();
    const squeeze = (code: string) => code.replace(/^ +/gm, '');
    await eventually(() => page.locator('section:has(figure)').count()).toBe(5);
    for (const snippet of await page.locator('figure').all()) {
      const file = await snippet.locator('figcaption').textContent();
      const source = readFileSync(new URL(`../../${file}`, import.meta.url), 'utf8');
      const code = (await snippet.locator('pre').textContent())!;
      expect(code.length).toBeGreaterThan(20);
      expect(squeeze(source)).toContain(squeeze(code));
    }
  });

  test('reaches every control by Tab, each named and with a ring that is not covered', async () => {
    const page = await open();
    const controls = await page.locator('a, button, input, summary, #frames, #alarms').all();
    for (const expected of controls) {
      await page.keyboard.press('Tab');
      const seen = await expected.evaluate((element) => {
        const { x, y, width, height } = element.getBoundingClientRect();
        const labels = (element as HTMLInputElement).labels;
        return {
          name: (element.ariaLabel ?? labels?.[0]?.textContent ?? element.textContent).trim(),
          hasFocus: element === document.activeElement,
          ring: getComputedStyle(element).outlineStyle,
          isOnTop: element.contains(document.elementFromPoint(x + width / 2, y + height / 2)),
        };
      });
      expect(seen).toEqual({
        name: seen.name || 'a name',
        hasFocus: true,
        ring: 'solid',
        isOnTop: true,
      });
    }
    expect(controls.length).toBeGreaterThan(40);
  });

  test('sends commands from the keyboard', async () => {
    const page = await open();
    const wasOn = await control(page, 'boiler', 'Burner').isChecked();
    await control(page, 'boiler', 'Setpoint').focus();
    for (const key of ['End', 'ArrowLeft', 'ArrowLeft', 'Tab', 'Space']) {
      await page.keyboard.press(key);
    }
    await eventually(() => text(page, '#boiler-level + .value')).toBe('118 °C');
    await eventually(() => text(page, '#boiler-switch + .value')).toBe(wasOn ? 'off' : 'on');
  });

  test.each([320, 390, 768, 1024])('does not overflow at %i pixels', async (width) => {
    const page = await open({ viewport: { width, height: 800 } });
    await eventually(() => page.locator('#actors th[scope=row]').count()).toBeGreaterThan(6);
    for (const summary of await page.locator('summary').all()) await summary.press('Enter');
    const overflowing = await page
      .locator(
        'html, .bar > div, .card, .field, #frames, #alarms, .actions button, #stack li, td, th',
      )
      .evaluateAll((all) =>
        all
          .filter((one) => one.scrollWidth > one.clientWidth)
          .map((one) => one.outerHTML.slice(0, 80)),
      );
    expect(overflowing).toEqual([]);
  });

  test('follows the system into the dark, and its own switch out of it', async () => {
    const page = await open({ colorScheme: 'dark' });
    const brightness = () =>
      page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)));
    expect(await brightness()).toBeLessThan(40);
    await press(page, 'Dark theme');
    expect(await brightness()).toBeGreaterThan(220);
  });

  test('kills the process, after which the settings are there and no command ran twice', async () => {
    const page = await open({ isCut: true });
    const pidOf = async () => Number(/\d+/.exec((await text(page, '#process'))!));
    await control(page, 'turbine', 'Valve').fill('3');
    await eventually(() => text(page, '#turbine-level + .value')).toBe('3 %');
    await eventually(pidOf).toBeGreaterThan(0);
    const pid = await pidOf();

    await pressAndSee(page, 'Kill the server', '#connection[data-state=reconnecting]');
    await control(page, 'pump', 'Speed').fill('29');
    await eventually(() => text(page, '#pump-level + .value')).toBe('29 %');
    await everyCommandSoFarRuns(page);

    expect(() => process.kill(pid, 0)).toThrow('ESRCH');
    expect([0, pid]).not.toContain(await pidOf());
    expect(await figure(page, '#resent')).toBeGreaterThan(0);
    expect(await counters(page)).toMatchObject({ gaps: 1, repeated: 0, twice: 0 });
    expect(await text(page, '#alarms')).toContain('gap: restart');
    const later = await open();
    await eventually(() => text(later, '#turbine-level + .value')).toBe('3 %');
  });
});
