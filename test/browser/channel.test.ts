import { createServer } from 'node:http';
import { build } from 'esbuild';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { events, foreignServer, proxyTo, record, serve, until, upTo } from '../support/channel.js';
import { findChromium, launchChromium } from '../support/chromium.js';
import { listen } from '../support/listen.js';

const chromium = findChromium('The browser client suite');

const PAGE = `
  import * as z from 'zod/mini';
  import { connect, defineChannel } from 'actorwire';
  const message = z.object({ n: z.number() });
  window.start = (url, options) => {
    const client = (window.client = connect(url, defineChannel({ toClient: message, toServer: message }), {
      backoff: { initial: 5, max: 20 },
      ...options,
      ...(options.backoff && { backoff: { ...options.backoff, random: () => 1 } }),
    }));
    window.heard = [];
    client.errors$.subscribe();
    client.gaps$.subscribe(() => heard.push('gap'));
    client.messages$.subscribe(({ n }) => heard.push(n));
  };`;

describe.skipIf(!chromium)('in Chromium', () => {
  let browser: Browser;
  let pageUrl: string;

  beforeAll(async () => {
    const { outputFiles } = await build({
      stdin: { contents: PAGE, resolveDir: process.cwd() },
      bundle: true,
      write: false,
      alias: { actorwire: './src/index.ts' },
    });
    const http = createServer((request, response) =>
      response.end(
        request.url === '/page.js'
          ? outputFiles[0]!.text
          : '<!doctype html><script src="/page.js"></script>',
      ),
    );
    pageUrl = `http://127.0.0.1:${await listen(http)}`;
    browser = await launchChromium(chromium);
    return () => void http.close();
  });
  afterAll(() => browser?.close());

  async function start(url: string, options = {}) {
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    await page.goto(pageUrl);
    await page.evaluate(`start(${JSON.stringify(url)}, ${JSON.stringify(options)})`);
    return page;
  }
  const reaches = (page: Page, state: string) =>
    page.waitForFunction(`client.state === '${state}'`);

  it.each([
    ['an https page', 'https', '', 'An https page needs a wss:// URL.'],
    ['a page with no WebSocket', 'http', 'delete window.WebSocket', 'has no WebSocket'],
  ])('connect on %s names the cause', async (_name, scheme, prepare, message) => {
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    const script = await (await fetch(`${pageUrl}/page.js`)).text();
    // The test itself answers for this name. Browsers make an exception for loopback addresses.
    await page.route('**', (route) => route.fulfill({ contentType: 'text/html', body: '<p>' }));
    await page.goto(`${scheme}://app.test/`);
    await page.addScriptTag({ content: `${prepare};${script}` });
    await expect(page.evaluate(`start('ws://app.test/', {})`)).rejects.toThrow(message);
  });

  it('a client resumes after a cut, with each event and command once', async () => {
    const { server } = await serve(events);
    const received = record(server.received$);
    const proxy = await proxyTo(server.url);
    const page = await start(proxy.url);
    await reaches(page, 'open');
    proxy.swallow('down');
    for (const n of upTo(50)) server.broadcast({ n });
    await page.evaluate('void client.send({ n: 0 })');
    await until(() => received.length);
    proxy.goOffline();
    await reaches(page, 'reconnecting');
    for (const n of upTo(50, 50)) server.broadcast({ n });
    const sent = page.evaluate('client.send({ n: 1 })');
    proxy.goOnline();

    await sent;
    await page.waitForFunction('heard.length >= 100');
    expect(await page.evaluate('heard')).toEqual(upTo(100));
    expect(received.map(({ message }) => message.n)).toEqual([0, 1]);
  });

  it('a client tries at once when the browser comes back online', async () => {
    const { server } = await serve(events);
    const proxy = await proxyTo(server.url);
    const page = await start(proxy.url, { backoff: { initial: 3_600_000 } });
    await reaches(page, 'open');
    await page.context().setOffline(true);
    proxy.cut();
    await reaches(page, 'reconnecting');
    await page.context().setOffline(false);

    await reaches(page, 'open');
    expect(proxy.connections).toBe(2);
  });

  it('a server that ignores the subprotocol gets further attempts and a hint, as the browser hides why', async () => {
    const url = await foreignServer(() => {}, { handleProtocols: () => false });
    const page = await start(url);
    await page.evaluate(
      'window.told = []; void client.errors$.subscribe((e) => told.push(e.message))',
    );
    await page.waitForFunction('told.length >= 3');
    expect(await page.evaluate('[client.state, told[0]]')).toEqual([
      'connecting',
      expect.stringContaining("protocol: 'plain'"),
    ]);
  });

  it('a server that starts late is not taken for a stranger', async () => {
    const { server } = await serve(events);
    const proxy = await proxyTo(server.url);
    proxy.goOffline();
    const page = await start(proxy.url);
    await page.evaluate('new Promise((resolve) => client.errors$.subscribe(resolve))');
    proxy.goOnline();

    await reaches(page, 'open');
    await until(() => server.peers.length === 1);
    expect(server.peers[0]?.protocol).toBe('actorwire.v1');
  });

  it('a page of a refused origin ends closed, with the name of the option', async () => {
    const { server } = await serve(events, { origins: ['https://app.test'] });
    const page = await start(server.url);
    await reaches(page, 'closed');
    expect(await page.evaluate('client.closeReason.message')).toContain('"origins" option');
  });

  it('a plain client reads binary frames', async () => {
    const url = await foreignServer((socket) => socket.send(Buffer.from('\ufeff{"n":1}')));
    const page = await start(url, { protocol: 'plain' });
    await page.waitForFunction('heard.length');
    expect(await page.evaluate('heard')).toEqual([1]);
  });
});
