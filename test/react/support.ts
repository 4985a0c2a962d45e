import { createServer } from 'node:http';
import { build, type BuildOptions } from 'esbuild';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, vi } from 'vitest';
import { launchChromium } from '../support/chromium.js';
import { listen } from '../support/listen.js';

export const until = (read: () => unknown, wanted: unknown) =>
  vi.waitFor(async () => expect(await read()).toEqual(wanted), { timeout: 20_000, interval: 10 });

export async function bundle(options: BuildOptions) {
  const { outputFiles } = await build({
    tsconfig: 'tsconfig.test.json',
    define: { 'process.env.NODE_ENV': '"development"' },
    ...options,
    bundle: true,
    write: false,
  });
  return outputFiles[0]!.text;
}

// Counts each socket that is made, also one that is closed before it has dialled, and notes what is sent.
const SPY_ON_SOCKETS = `sockets = 0; sent = []; WebSocket = class extends WebSocket {
  constructor(...args) { super(...args); sockets++; }
  send(text) { sent.push(...[JSON.parse(text)].flat().map(({ t }) => t)); super.send(text); }
}; 0`;

/** Starts Chromium for a suite. The result opens a page that runs a script. */
export function inChromium(chromium: string | undefined) {
  let browser: Browser;
  beforeAll(async () => void (browser = await launchChromium(chromium)));
  afterAll(() => browser.close());

  return async (script: string, html = '') => {
    const site = createServer((_request, response) =>
      response.setHeader('content-type', 'text/html; charset=utf-8').end(`<main>${html}</main>`),
    );
    const page = await browser.newPage();
    const problems: string[] = [];
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('console', (line) => line.type() === 'error' && problems.push(line.text()));
    onTestFinished(async () => {
      await page.close();
      site.close();
    });
    await page.goto(`http://127.0.0.1:${await listen(site)}`);
    await page.evaluate(SPY_ON_SOCKETS);
    await page.addScriptTag({ content: script });
    return {
      page,
      problems,
      sockets: () => page.evaluate('sockets'),
      /** The types of the frames that the page has sent, without those that only keep the link going. */
      traffic: async () =>
        (await page.evaluate<string[]>('sent')).filter((type) =>
          /hello|subscribe|request|cancel/.test(type),
        ),
      shows: (text: string) => until(() => page.textContent('main'), text),
    };
  };
}

/** As `inChromium`, for pages that all run `entry`. */
export function pagesOf(
  chromium: string | undefined,
  entry: string,
  alias?: Record<string, string>,
) {
  const open = inChromium(chromium);
  let script: string;
  beforeAll(async () => void (script = await bundle({ entryPoints: [entry], alias })));
  return (html?: string) => open(script, html);
}
