import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'actorwire';
import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, expect, onTestFinished } from 'vitest';
import { backstage } from '../../playground/backstage/contract.js';
import { startPlayground } from '../../playground/backstage/playground.js';
import { plant } from '../../playground/plant/contract.js';
import { launchChromium } from './chromium.js';

// Chromium itself logs each attempt to connect while the line is cut, by WebSocket or by HTTP.
const REFUSED_SOCKET =
  /^WebSocket connection to 'ws:\/\/127\.0\.0\.1:\d+\/.*' failed|^Failed to load resource: (net::|.* 502 )/;

export const eventually = <T>(read: () => T) => expect.poll(read, { timeout: 30_000 });
export const text = (page: Page, selector: string) => page.locator(selector).textContent();
export const figure = async (page: Page, selector: string) =>
  Number((await text(page, selector))?.replaceAll(',', ''));
export const button = (page: Page, name: string) => page.getByRole('button', { name });
export const press = (page: Page, name: string) => button(page, name).press('Enter');
export const control = (page: Page, machine: string, label: string) =>
  page.getByRole('article', { name: machine }).getByLabel(label, { exact: true });

/** What the page says beside a control, such as why its change was refused. */
export const remarks = (page: Page, id: string) =>
  page.locator(`.field:has(#${id}) :is(small, [role=alert]):not(:empty)`).allTextContents();

export const alarms = (page: Page, machine: string) =>
  page.locator(`#alarms li:has-text("${machine}") span`).allTextContents();

export async function actorRow(page: Page, name: string) {
  const cells = page.locator(`#actors tr:has(th:text-is("${name}")) td`);
  const [state, mailbox, rate, restarts] = await cells.allTextContents();
  return { state, mailbox: Number(mailbox), rate: Number(rate), restarts: Number(restarts) };
}

/** Waits until more commands were sent, and the server has run exactly as many. */
export async function everyCommandSoFarRuns(page: Page) {
  const sent = await figure(page, '#sent');
  await eventually(() => figure(page, '#sent')).toBeGreaterThan(sent);
  await page.waitForFunction(() => {
    const [ran, sent] = ['ran', 'sent'].map((id) => document.getElementById(id)!.textContent);
    return ran === sent;
  });
  expect(await figure(page, '#twice')).toBe(0);
}

/** Presses a button and waits for an element, which may be there too briefly for polling. */
export async function pressAndSee(page: Page, button: string, selector: string) {
  await page.evaluate((selector) => {
    document.title = '';
    const observer = new MutationObserver(() => {
      if (!document.querySelector(selector)) return;
      document.title = selector;
      observer.disconnect();
    });
    observer.observe(document.body, { subtree: true, childList: true });
  }, selector);
  await press(page, button);
  await eventually(() => page.title()).toBe(selector);
}

type TabOptions = BrowserContextOptions & { isCut?: true };
export type Tab = Page & { tab: string; urls: URL[]; received: (string | Buffer)[] };

/**
 * One playground and one browser for all tests of a suite. A test fails if a tab has logged an
 * error or asked anything of another server.
 */
export function usePlayground(chromium: string | undefined) {
  let browser: Browser;
  let server: Awaited<ReturnType<typeof startPlayground>>;
  let folder: string;
  const problems: string[] = [];
  const host = () => `127.0.0.1:${server.port}`;
  const start = async (port: number) =>
    void (server = await startPlayground(port, join(folder, 'plant.db')));

  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'playground-'));
    await Promise.all([start(0), launchChromium(chromium).then((one) => (browser = one))]);
  });
  afterEach(() => expect(problems.splice(0)).toEqual([]));
  afterAll(async () => {
    await browser?.close();
    await server?.close();
    rmSync(folder, { recursive: true, force: true });
  });

  /** A tab for several tests to share. */
  async function openShared({ isCut, ...options }: TabOptions = {}): Promise<Tab> {
    const page = await browser.newPage(options);
    const urls: URL[] = [];
    const received: Tab['received'] = [];
    const asked = (url: string) => {
      urls.push(new URL(url));
      if (new URL(url).host !== host()) problems.push(`The page asked for ${url}`);
    };
    page.on('request', (request) => asked(request.url()));
    page.on('websocket', (socket) => {
      asked(socket.url());
      if (socket.url().includes('/plant')) {
        socket.on('framereceived', ({ payload }) => received.push(payload));
      }
    });
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('console', (message) => {
      if (message.type() !== 'error') return;
      if (!(isCut && REFUSED_SOCKET.test(message.text()))) problems.push(message.text());
    });
    await page.goto(`http://${host()}/`);
    await page.waitForFunction(
      () =>
        document.querySelectorAll('article input:enabled').length === 9 &&
        document.querySelector('#reading-strip i') &&
        document.querySelector('#order-rows tr') &&
        document.getElementById('ran')!.textContent !== '0',
    );
    const tab = urls.find(({ pathname }) => pathname === '/plant')!.searchParams.get('tab')!;
    return Object.assign(page, { tab, urls, received });
  }

  return {
    openShared,
    /** A tab for one test. */
    async open(options?: TabOptions) {
      const page = await openShared(options);
      onTestFinished(() => page.close());
      return page;
    },
    /** A tab for one test, whose socket to the plant gets `messages` in place of the server's. */
    async openWith(...messages: (string | Buffer)[]) {
      const page = await browser.newPage();
      onTestFinished(() => page.close());
      await page.routeWebSocket(/\/plant/, (socket) => messages.forEach((one) => socket.send(one)));
      await page.goto(`http://${host()}/`);
      return page;
    },
    peer() {
      const client = connect(`ws://${host()}/plant`, plant);
      onTestFinished(() => client.close());
      return client;
    },
    async stopClerk() {
      const faults = connect(`ws://${host()}/backstage`, backstage);
      await faults.request('setClerk', false);
      await faults.close();
    },
    database: () => join(folder, 'plant.db'),
    stop: () => server.close(),
    startAgain: () => start(server.port),
  };
}
