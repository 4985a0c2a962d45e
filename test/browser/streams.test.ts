import { createServer } from 'node:http';
import { build } from 'esbuild';
import { Subject } from 'rxjs';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { nextTurn, proxyTo, serve, until, upTo } from '../support/channel.js';
import { findChromium, launchChromium } from '../support/chromium.js';
import { findFirefox, launchFirefox } from '../support/firefox.js';
import { acme, fleet } from '../support/fleet.js';
import { listen } from '../support/listen.js';

const SUITE = 'The suite of streams in browsers';
const BROWSERS = [
  { name: 'Chromium', path: findChromium(SUITE), launch: launchChromium },
  { name: 'Firefox', path: findFirefox(SUITE), launch: launchFirefox },
];

// `heard` has the messages of all streams in one list, and `wire` what the socket really received.
const PAGE = `
  import { connect } from 'actorwire';
  import { fleet } from './test/support/fleet.js';
  Object.assign(window, { heard: [], wire: [], statuses: {}, latest: {}, problems: [] });
  window.start = (url) => {
    const createSocket = (to, protocols) => {
      const socket = new WebSocket(to, protocols);
      socket.addEventListener('message', ({ data }) => {
        if (typeof data !== 'string') wire.push('binary');
        else if (!data.startsWith('{"t":"ping"')) wire.push(data);
      });
      return socket;
    };
    window.client = connect(url, fleet, { createSocket, backoff: { initial: 5, max: 20 } });
    client.errors$.subscribe(({ code }) => code === 'UNAVAILABLE' || problems.push(code));
    client.gaps$.subscribe(({ reason }) => problems.push(reason));
  };
  window.watch = (name, params, options) => {
    const stream = client.stream(name, params, options);
    stream.subscribe((message) => heard.push(message));
    stream.status$.subscribe((status) => (statuses[name] = status));
    stream.latest$.subscribe((value) => (latest[name] = value));
  };
  // Both browsers finish inflating before their next event, though nothing promises that. This
  // keeps their own inflater, and makes its output late.
  window.delayInflating = () => {
    const Native = DecompressionStream;
    window.DecompressionStream = function (format) {
      const { writable, readable } = new Native(format);
      const flush = () => new Promise((resolve) => setTimeout(resolve, 100));
      return { writable, readable: readable.pipeThrough(new TransformStream({ flush })) };
    };
  };
  window.waitFor = async (condition) => {
    while (!condition()) await new Promise((resolve) => setTimeout(resolve, 5));
  };`;

/** What Playwright and Puppeteer have in common. */
interface Browser {
  newPage(): Promise<{
    goto(url: string): Promise<unknown>;
    evaluate(script: string): Promise<unknown>;
    close(): Promise<void>;
  }>;
  close(): Promise<void>;
}

// Letters of several bytes get split between the chunks of an inflated message.
const pad = 'Grüße aus 東京 🚚 '.repeat(4);
const fleetAt = (n: number, count = 300) => upTo(count).map((id) => ({ id: `v${id}`, n, pad }));
/** Events that are too long together to be sent as text. */
const alarmsFrom = (first: number) => upTo(200, first).map((n) => ({ n, pad }));

let pageUrl: string;

beforeAll(async () => {
  const { outputFiles } = await build({
    stdin: { contents: PAGE, resolveDir: process.cwd() },
    bundle: true,
    write: false,
    alias: { actorwire: './src/index.ts' },
  });
  const html = '<!doctype html><meta charset="utf-8"><script src="/page.js"></script>';
  const http = createServer(({ url }, response) => {
    const isScript = url === '/page.js';
    response.setHeader('content-type', isScript ? 'text/javascript' : 'text/html');
    response.end(isScript ? outputFiles[0]!.text : html);
  });
  pageUrl = `http://127.0.0.1:${await listen(http)}`;
  return () => void http.close();
});

for (const { name, path, launch } of BROWSERS) {
  describe.skipIf(!path)(`in ${name}`, () => {
    let browser: Browser;

    beforeAll(async () => {
      browser = await launch(path);
      return () => browser.close();
    }, 120_000);

    async function start() {
      const positions = new Subject<{ id: string; n: number }>();
      const { server } = await serve(fleet, {
        streams: { vehicle: { source: () => positions } },
        requests: { echo: (n) => n },
      });
      const proxy = await proxyTo(server.url);
      const page = await browser.newPage();
      onTestFinished(() => page.close());
      await page.goto(pageUrl);
      const run = (script: string) => page.evaluate(script);
      const waitFor = (condition: string) => run(`waitFor(() => ${condition})`);
      await run(`start('${proxy.url}')`);
      return {
        server,
        proxy,
        positions,
        run,
        waitFor,
        vehicles: server.stream('vehicles', acme),
        alarms: server.stream('alarms', acme),
        async watchLive(stream: string, ...rest: unknown[]) {
          await run(`watch(...${JSON.stringify([stream, ...rest])})`);
          await waitFor(`statuses.${stream} === 'live'`);
        },
        async expectHeard(messages: unknown[]) {
          await waitFor(`heard.length >= ${messages.length} || problems.length`);
          const seen = JSON.parse(String(await run('JSON.stringify({ heard, problems })')));
          expect(seen).toEqual({ heard: messages, problems: [] });
        },
      };
    }

    it('a compressed snapshot is followed by changes, which give whole states', async () => {
      const { vehicles, watchLive, expectHeard, run } = await start();
      fleetAt(0).forEach((state) => vehicles.broadcast(state));
      await watchLive('vehicles', acme);
      expect(await run('[latest.vehicles.size, wire.includes("binary")]')).toEqual([300, true]);
      vehicles.retire('v8');
      vehicles.broadcast({ id: 'v7', n: 1, pad });

      await expectHeard([...fleetAt(0), { id: 'v7', n: 1, pad }]);
      expect(await run('wire.join()')).toContain('"v7",{"n":1}');
      expect(await run('[latest.vehicles.has("v8"), latest.vehicles.get("v7").n]')).toEqual([
        false,
        1,
      ]);
    });

    it('text that follows a compressed batch waits until that is inflated', async () => {
      const { server, vehicles, alarms, watchLive, expectHeard, run } = await start();
      await Promise.all([
        watchLive('vehicles', acme),
        watchLive('alarms', acme),
        watchLive('notices'),
      ]);
      await run('delayInflating()');
      const sent: unknown[] = [];
      for (const round of upTo(3)) {
        const [states, events, notice] = [
          fleetAt(round),
          alarmsFrom(200 * round),
          `after ${round}`,
        ];
        states.forEach((state) => vehicles.broadcast(state));
        events.forEach((alarm) => alarms.broadcast(alarm));
        server.stream('notices').broadcast(notice);
        sent.push(...states, ...events, notice);
        await expectHeard(sent);
      }

      const beforeNotice = 'wire[wire.findIndex((text) => text.includes("after 2")) - 1]';
      expect(await run(beforeNotice)).toBe('binary');
    });

    it('a compressed batch that comes just before the close is read first', async () => {
      const { server, proxy, alarms, watchLive, expectHeard, run, waitFor } = await start();
      await watchLive('alarms', acme);
      await run('delayInflating()');
      await run(`void client.state$.subscribe((state) => state === 'open' || heard.push(state))`);
      // The proxy holds the batch and the close frame back, so that the browser gets them together.
      proxy.stall('down');
      alarmsFrom(0).forEach((alarm) => alarms.broadcast(alarm));
      const closed = server.close();
      await nextTurn();
      proxy.release();
      await closed;

      await waitFor(`client.state !== 'open'`);
      await expectHeard([...alarmsFrom(0), 'reconnecting']);
      expect(await run('wire.includes("binary")')).toBe(true);
    });

    it('history comes once, and a resume brings what was missed and the waiting answer', async () => {
      const { server, proxy, vehicles, watchLive, expectHeard, run, waitFor } = await start();
      const speed = server.stream('speed', 'v1');
      upTo(8).forEach((n) => speed.broadcast(n));
      await watchLive('speed', 'v1');
      await watchLive('vehicles', acme);
      vehicles.broadcast({ id: 'v1', n: 0, pad });
      const before = [...upTo(5, 3), { id: 'v1', n: 0, pad }];
      await expectHeard(before);
      proxy.goOffline();
      await waitFor(`statuses.speed === 'stale'`);
      upTo(2000, 8).forEach((n) => speed.broadcast(n));
      await run(`void (window.answer = client.request('echo', 42).then((n) => n))`);
      proxy.goOnline();

      expect(await run('answer')).toBe(42);
      await waitFor(`statuses.speed === 'live' && statuses.vehicles === 'live'`);
      vehicles.broadcast({ id: 'v1', n: 1, pad });
      await expectHeard([...before, ...upTo(2000, 8), { id: 'v1', n: 1, pad }]);
    });

    it('a source runs while the page watches it', async () => {
      const { positions, expectHeard, run, waitFor } = await start();
      await run(`watch('vehicle', 'v1')`);
      await until(() => positions.observed);
      expect(await run('statuses.vehicle')).toBe('loading');
      positions.next({ id: 'v1', n: 1 });
      await waitFor(`statuses.vehicle === 'live'`);
      positions.next({ id: 'v1', n: 2 });

      await expectHeard([1, 2].map((n) => ({ id: 'v1', n })));
      expect(await run('latest.vehicle.n')).toBe(2);
      await run('client.close()');
      await until(() => !positions.observed);
    });

    it('a throttled stream skips updates, and ends with the last', async () => {
      const { vehicles, watchLive, run, waitFor } = await start();
      await watchLive('vehicles', acme, { throttle: 500 });
      const began = performance.now();
      for (const n of upTo(50)) {
        vehicles.broadcast({ id: 'v1', n, pad });
        await nextTurn();
      }
      const periods = Math.ceil((performance.now() - began) / 500);

      await waitFor('heard.at(-1)?.n === 49');
      expect(await run('heard.length')).toBeLessThanOrEqual(periods + 1);
      expect(await run('JSON.stringify(heard.at(-1))')).toBe(
        JSON.stringify({ id: 'v1', n: 49, pad }),
      );
    });
  });
}
