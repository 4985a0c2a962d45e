// A page behind real proxies that refuse upgrades, in front of two nodes that take turns.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import { startNode } from '../redis/support.js';
import { host } from '../server/http/support.js';
import { record, serve, upTo } from '../support/channel.js';
import { findChromium, launchChromium } from '../support/chromium.js';
import { nginx, startNginx } from '../support/nginx.js';
import { findRedis, freePort, startRedis } from '../support/redis.js';
import { needTool, onPath } from '../support/tools.js';

const SUITE = 'The fallback in a browser';
const chromium = findChromium(SUITE);
const redis = findRedis(SUITE);
const haproxy = needTool(
  [...onPath('haproxy'), '/usr/sbin/haproxy'].find(existsSync),
  SUITE,
  'apt-get install haproxy',
);

const message = z.object({ n: z.number(), pad: z.optional(z.string()) });
const channel = defineChannel({
  toClient: message,
  toServer: message,
  requests: { who: { input: z.string(), output: z.string() } },
});

const PAGE = `
  import * as z from 'zod/mini';
  import { connect, defineChannel, httpFallback } from 'actorwire';
  const message = z.object({ n: z.number(), pad: z.optional(z.string()) });
  const requests = { who: { input: z.string(), output: z.string() } };
  window.start = (url) => {
    window.client = connect(url, defineChannel({ toClient: message, toServer: message, requests }), {
      fallback: httpFallback(),
      token: () => 'secret',
    });
    Object.assign(window, { heard: [], errors: [] });
    client.errors$.subscribe(({ code, message }) => errors.push(code + ' ' + message));
    client.messages$.subscribe(({ n }) => heard.push(n));
  };`;

/** Runs the recipe of docs/hosting.md, with upgrades denied and these servers in turn. */
async function startHaproxy(hosts: string[]) {
  const port = await freePort();
  const recipe = /```haproxy\n([^]*?)```/.exec(readFileSync('docs/hosting.md', 'utf8'))![1]!;
  const servers = hosts.map((address, index) => `  server node${index} ${address}\n`).join('');
  const config = recipe
    .replace(':8080', `127.0.0.1:${port}\n  http-request deny if { req.hdr(upgrade) -m found }`)
    .replace(/ {2}server one.*\n/, `  balance roundrobin\n${servers}`);
  const folder = mkdtempSync(join(tmpdir(), 'actorwire-haproxy-'));
  writeFileSync(join(folder, 'haproxy.cfg'), `global\n  maxconn 100\n${config}`);
  const child = spawn(haproxy!, ['-db', '-f', join(folder, 'haproxy.cfg')], { stdio: 'inherit' });
  const exited = once(child, 'exit');
  onTestFinished(async () => {
    child.kill();
    await exited;
    rmSync(folder, { recursive: true });
  });
  await vi.waitFor(async () => {
    const probe = connect(port, '127.0.0.1');
    await once(probe, 'connect').finally(() => probe.destroy());
  }, 20_000);
  return `http://127.0.0.1:${port}/`;
}

function startNginxFor(hosts: string[], settings = '') {
  const upstream = `upstream nodes { ${hosts.map((address) => `server ${address};`).join(' ')} }`;
  const location =
    'if ($http_upgrade) { return 403; } proxy_pass http://nodes; proxy_set_header Host $host;';
  return startNginx(location + settings, upstream);
}

describe.skipIf(!chromium || !redis || !nginx || !haproxy)('the fallback in Chromium', () => {
  let browser: Browser;
  let script: string;

  beforeAll(async () => {
    const { outputFiles } = await build({
      stdin: { contents: PAGE, resolveDir: process.cwd() },
      bundle: true,
      write: false,
      alias: { actorwire: './src/index.ts' },
    });
    script = outputFiles[0]!.text;
    browser = await launchChromium(chromium);
  });
  afterAll(() => browser?.close());

  /** The page has another origin than the channel, and a cookie. */
  async function openPage() {
    const { url } = await host((request, response) => {
      response.setHeader('set-cookie', 'user=ann');
      response.end(
        request.url === '/page.js' ? script : '<!doctype html><script src="/page.js"></script>',
      );
    });
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    await page.goto(url);
    const start = (proxy: string) => page.evaluate(`start('${proxy.replace('http', 'ws')}live')`);
    return { page, start };
  }

  it.each([
    ['nginx', startNginxFor],
    ['HAProxy', startHaproxy],
  ])('carries a session through %s, with no sticky routing', async (_name, startProxy) => {
    const shared = await startRedis();
    const urls = [new Set<string>(), new Set<string>()];
    const nodes = await Promise.all(
      urls.map(async (seen) => {
        const { http, port } = await host((request, response) => {
          seen.add(request.url!);
          server.handleRequest(request, response);
        });
        const { server, errors } = await startNode(shared, channel, {
          server: http,
          path: '/live',
          http: true,
          authenticate: ({ request, token }) => `${request.headers.cookie} ${token}`,
          requests: { who: (text, { peer }) => `${peer.identity} ${text.length}` },
        });
        return { server, errors, address: `127.0.0.1:${port}`, received: record(server.received$) };
      }),
    );
    const { page, start } = await openPage();
    await start(await startProxy(nodes.map(({ address }) => address)));
    await page.waitForFunction(`client.state === 'open'`);
    expect(await page.evaluate('client.transport')).toBe('http');

    await page.evaluate(
      '(async () => { for (let n = 0; n < 20; n++) await client.send({ n }); })()',
    );
    const answer = await page.evaluate(`client.request('who', '€'.repeat(340_000)).then()`);
    expect(answer).toBe('user=ann secret 340000');
    for (const n of upTo(3)) {
      nodes[n % 2]!.server.broadcast({ n, pad: 'x'.repeat(n * 5000) });
      await page.waitForFunction(`heard.length > ${n}`);
    }
    expect(await page.evaluate('[heard, errors]')).toEqual([[0, 1, 2], []]);
    expect(nodes.flatMap(({ received }) => received.map(({ message }) => message.n))).toEqual(
      upTo(20),
    );
    expect(urls.map((seen) => seen.has('/live/fallback/send'))).toEqual([true, true]);
    expect(urls.flatMap((seen) => [...seen]).sort()).toEqual(
      ['open', 'send', 'send'].map((route) => `/live/fallback/${route}`),
    );

    nodes.flatMap(({ server }) => server.peers)[0]!.close('Goodbye.');
    await page.waitForFunction(`client.closeReason?.message.includes('Goodbye.')`);
    expect(nodes.flatMap(({ errors }) => errors)).toEqual([]);
  });

  it('names a proxy that holds the whole response back', async () => {
    const { server } = await serve(channel, { http: true, closeTimeout: 1 });
    const buffering = 'proxy_ignore_headers X-Accel-Buffering; proxy_buffering on;';
    const { page, start } = await openPage();
    await start(await startNginxFor([new URL(server.url).host], buffering));
    await page.waitForFunction('errors.length');
    expect(await page.evaluate('errors[0]')).toMatch(/^PROTOCOL .*A proxy holds the response back/);
  });

  it('stops for good on a page of a foreign origin, which cannot call by plain HTTP either', async () => {
    const who = vi.fn(() => 'ann');
    const { server } = await serve(channel, {
      http: true,
      origins: ['https://app.example'],
      requests: { who },
    });
    const proxy = await startNginxFor([new URL(server.url).host]);
    const { page, start } = await openPage();
    await start(proxy);
    await page.waitForFunction(`client.closeReason?.code === 'UNAUTHORIZED'`);
    const call = (init: string) =>
      page.evaluate(
        `fetch('${proxy}requests/who', { method: 'POST', body: '""', credentials: 'include', ${init} }).then(({ type }) => type, String)`,
      );
    expect(await call(`headers: { 'content-type': 'application/json' }`)).toMatch(
      /Failed to fetch/,
    );
    expect(await call(`mode: 'no-cors'`)).toBe('opaque');
    expect([who.mock.calls, server.stats().refusals.origin]).toEqual([[], 3]);
  });
});
