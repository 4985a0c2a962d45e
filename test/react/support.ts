import { createServer } from 'node:http';
import { build, type BuildOptions } from 'esbuild';
import { join } from 'node:path';
import type { Page } from 'playwright-core';
import { beforeAll, expect, onTestFinished, vi } from 'vitest';
import { installInto, scratchFolder, SLOW } from '../package/project.js';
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
};`;

/**
 * Starts Chromium for a suite. The result runs a script in a fresh document. The suite's tests share
 * one tab, since a new tab costs a new process, and a new compilation of the script.
 */
export function inChromium(chromium: string | undefined) {
  let page: Page;
  const scripts: string[] = [];
  beforeAll(async () => {
    const site = createServer(({ url }, response) => {
      const script = scripts[parseInt(url!.slice(1))];
      const headers = script
        ? { 'content-type': 'text/javascript; charset=utf-8', 'cache-control': 'max-age=3600' }
        : { 'content-type': 'text/html; charset=utf-8' };
      response
        .writeHead(200, headers)
        .end(script ?? `<main></main><script>${SPY_ON_SOCKETS}</script>`);
    });
    const browser = await launchChromium(chromium);
    page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${await listen(site)}`);
    return async () => {
      await browser.close();
      site.close();
    };
  });

  return async (script: string, html = '') => {
    const problems: string[] = [];
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('console', (line) => line.type() === 'error' && problems.push(line.text()));
    onTestFinished(async () => {
      await page.goto(page.url());
      for (const event of ['pageerror', 'console', 'websocket']) page.removeAllListeners(event);
    });
    if (!scripts.includes(script)) scripts.push(script);
    if (html)
      await page.evaluate((text) => (document.querySelector('main')!.innerHTML = text), html);
    await page.addScriptTag({ url: `/${scripts.indexOf(script)}.js` });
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

/** The alias that makes a suite's pages run this version of React. It is filled before the suite. */
export function aliasOfReact(version: number) {
  const alias: Record<string, string> = {};
  // React 18 cannot be a development dependency, since its react-dom has a peer that conflicts.
  beforeAll(async () => {
    if (version === 19) return undefined;
    const { path, remove } = await scratchFolder();
    await installInto(path, 'react-dom@18.3.1');
    for (const name of ['react', 'react-dom']) alias[name] = join(path, 'node_modules', name);
    return remove;
  }, SLOW);
  return alias;
}
