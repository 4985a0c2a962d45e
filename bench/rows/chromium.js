import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import puppeteer from 'puppeteer-core';

const CONTENDERS = {
  actorwire: { server: 'actorwire', page: 'fillMap' },
  'actorwire, latest$': { server: 'actorwire', page: 'readLatest' },
  'socket.io-client': { server: 'events', page: 'socketIo' },
  'socket.io-client, lists': { server: 'lists', page: 'socketIo' },
};

const chromiumPath = () =>
  spawnSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).stdout?.trim();

/** Runs `work` on a page that has loaded chromium.page.js, in a Chromium that reaches only loopback. */
async function withPage(folder, work) {
  const { outputFiles } = await build({
    entryPoints: [fileURLToPath(new URL('rows/chromium.page.js', folder))],
    // Without this, the `paths` of tsconfig.json would lead to src/ instead of the build.
    tsconfigRaw: {},
    bundle: true,
    minify: true,
    globalName: 'bench',
    write: false,
  });
  const site = createServer((_, response) => response.end('<!doctype html>'));
  const refuser = createServer().on('connection', (socket) => socket.destroy());
  const servers = [site, refuser].map((server) => server.listen(0, '127.0.0.1').unref());
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const browser = await puppeteer.launch({
    executablePath: chromiumPath(),
    // Reporting each WebSocket message to DevTools would cost main-thread time of its own.
    networkEnabled: false,
    args: [
      `--proxy-server=127.0.0.1:${refuser.address().port}`,
      '--no-sandbox',
      '--disable-component-update',
      '--disable-quic',
    ],
  });
  try {
    const page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${site.address().port}`);
    await page.addScriptTag({ content: outputFiles[0].text });
    return await work(page);
  } finally {
    await browser.close();
    for (const server of servers) server.close();
  }
}

export default {
  name: 'chromium',
  section: 'Browser',
  title: 'Chromium, 10,000 keys and 5,000 updates a second: main-thread time per update',
  unit: 'µs',
  better: 'lower',
  size: { keys: 10_000, rate: 5000, warmUp: 1500, duration: 3000 },
  smoke: { keys: 200, rate: 1000, warmUp: 100, duration: 100 },
  contenders: Object.keys(CONTENDERS),
  targets: [
    { of: 'actorwire', to: 'socket.io-client', must: 1.5, aim: 1 },
    { of: 'actorwire', to: 'socket.io-client, lists', must: 1.5, aim: 1 },
    { of: 'actorwire, latest$', to: 'socket.io-client' },
  ],
  skip: () => (chromiumPath() ? undefined : 'chromium is not on PATH'),
  measure: ({ contender, size: { keys, rate, warmUp, duration }, start, folder }) =>
    withPage(folder, async (page) => {
      const server = start(new URL('chromium.server.js', import.meta.url));
      const call = (name, ...args) => page.evaluate(`bench.${name}(...${JSON.stringify(args)})`);
      await call(
        CONTENDERS[contender].page,
        await server.listen(CONTENDERS[contender].server, keys),
      );
      const devTools = await page.createCDPSession();
      await devTools.send('Performance.enable');
      const threadTime = async () => {
        const { metrics } = await devTools.send('Performance.getMetrics');
        return 1e6 * metrics.find(({ name }) => name === 'ThreadTime').value;
      };
      const feed = async (time) => {
        const sent = await server.feed(rate, (rate * time) / 1000);
        await call('reach', keys, sent);
        return sent;
      };
      await feed(0);
      const [warm, before] = [await feed(warmUp), await threadTime()];
      const [sent, after] = [await feed(duration), await threadTime()];
      const skipped = await call('verify', keys, sent);
      const busy = Math.round((after - before) / duration / 10);
      return {
        value: (after - before) / (sent - warm),
        note: `${busy}% of the thread${skipped ? `, ${skipped} updates skipped` : ''}`,
      };
    }),
};
