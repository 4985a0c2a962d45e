import { once } from 'node:events';
import { ActorSystem, ActorwireError } from 'actorwire';
import { startInspector } from 'actorwire/inspector';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import WebSocket from 'ws';
import { RecentErrors } from '../../src/inspector/recent-errors.js';
import { eventually, Printer, startShop } from './support.js';

async function upgradeStatus(url: string) {
  const socket = new WebSocket(url.replace('http', 'ws'));
  const [, response] = await once(socket, 'unexpected-response');
  response.destroy();
  return response.statusCode;
}

describe('who may look', () => {
  test('it listens on loopback, and gives nothing without the secret of this start', async () => {
    const [{ inspector }, other] = await Promise.all([startShop(), startShop()]);
    expect(inspector.url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/[\w-]{32}\/$/);
    const { origin } = new URL(inspector.url);
    const wrong = origin + new URL(other.inspector.url).pathname;
    for (const url of [origin, `${origin}/page.js`, wrong, `${inspector.url}constructor`]) {
      expect((await fetch(url)).status).toBe(404);
    }
    expect(await upgradeStatus(`${wrong}live`)).toBe(404);

    const page = await fetch(inspector.url.slice(0, -1));
    expect(page.url).toBe(inspector.url);
    expect(await page.text()).toContain('<title>actorwire inspector</title>');
    expect(page.headers.get('referrer-policy')).toBe('no-referrer');
  });

  test.each(['0.0.0.0', '::', ''])('the host %j needs authenticate', async (host) => {
    await expect(startInspector({ host })).rejects.toMatchObject({
      code: 'INVALID',
      message: expect.stringContaining('needs "authenticate"'),
    });
  });

  test('authenticate decides on the files and on the socket', async () => {
    let isOpenToAll = false;
    const { inspector, viewer } = await startShop({
      authenticate({ request: { headers } }) {
        if (headers.cookie === 'down') throw new ActorwireError('UNAVAILABLE', 'No database.');
        return isOpenToAll || headers.cookie === 'admin';
      },
    });
    const statusWith = async (cookie: string) =>
      (await fetch(inspector.url, { headers: { cookie } })).status;
    expect(await Promise.all(['admin', 'guest', 'down'].map(statusWith))).toEqual([200, 403, 503]);
    await expect(viewer().stream('overview').snapshot()).rejects.toMatchObject({
      code: 'UNAUTHORIZED',
    });
    isOpenToAll = true;
    expect(await viewer().stream('overview').snapshot()).toHaveProperty('sections');
  });
});

test('a port that is taken and a server that was not awaited are named', async () => {
  const { inspector, server } = await startShop();
  await expect(startInspector({ port: Number(new URL(inspector.url).port) })).rejects.toThrow(
    /Port \d+ on 127.0.0.1 is in use/,
  );
  await expect(startInspector({ server: Promise.resolve(server) as never })).rejects.toThrow(
    'server must be what StatusWs.listen resolves to',
  );
});

test('it measures only while a page is open', async () => {
  const { server, system, depots, viewer } = await startShop();
  const parked = vi.spyOn(depots, 'parked');
  const { publications, requests } = server.parts.node.activity;
  const stats = vi.spyOn(server.parts, 'stats');
  system.spawn(() => new Printer());
  const printer = [...system.runtime.roots].at(-1);
  const metersOfMail = vi.spyOn(printer!.mailbox, 'arrivals$', 'get');
  const isMeasuring = () => [publications.observed, requests.observed];
  expect(isMeasuring()).toEqual([false, false]);
  expect(stats).not.toHaveBeenCalled();
  expect(parked).not.toHaveBeenCalled();

  const page = viewer();
  await page.stream('overview').snapshot();
  expect(isMeasuring()).toEqual([true, true]);
  expect(metersOfMail).not.toHaveBeenCalled();
  await page.stream('actors', { offset: 0, isFullestFirst: false }).snapshot();
  expect(metersOfMail).toHaveBeenCalled();

  await page.close();
  await eventually(isMeasuring).toEqual([false, false]);
});

test('errors that no one listens to are still logged', async () => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  const system = new ActorSystem();
  const inspector = await startInspector({ system });
  onTestFinished(inspector.close);
  system.spawn(() => new Printer()).tell('jam', 'Out of paper');
  await eventually(() => String(log.mock.calls[0]?.[1])).toContain('Out of paper');
  await system.shutdown();
});

test('an error that repeats takes one row, and 200 rows are kept', () => {
  const errors = new RecentErrors();
  const add = (message: string) => errors.add('server', new ActorwireError('FAILED', message));
  add('rare');
  for (let n = 0; n < 500; n++) add('frequent');
  expect(errors.rows.map(({ message, count }) => [message, count])).toEqual([
    ['frequent', 500],
    ['rare', 1],
  ]);
  for (let n = 0; n < 199; n++) add(`other ${n}`);
  expect(errors.rows).toHaveLength(200);
  expect(errors.rows.at(-1)?.message).toBe('frequent');
  expect(new Set(errors.rows.map(({ id }) => id)).size).toBe(200);
});

test('a broadcast to a stream that has a query counts once', async () => {
  const { server, customer } = await startShop();
  const counted: unknown[] = [];
  const orders = customer().stream('orders', 'north');
  orders.subscribe();
  await orders.snapshot();
  server.parts.node.activity.publications.subscribe(({ stream }) => counted.push(stream));
  server.stream('orders', 'north').broadcast([{ id: 2 }]);
  server.stream('news').broadcast('Sale');
  expect(counted).toEqual(['orders', 'news']);
});

test('close ends the page and frees the port, and leaves the server running', async () => {
  const { inspector, server, viewer, customer } = await startShop();
  await viewer().stream('overview').snapshot();
  await fetch(inspector.url);
  await inspector.close();
  await expect(fetch(inspector.url)).rejects.toThrow('fetch failed');
  expect(server.parts.node.activity.requests.observed).toBe(false);
  expect(server.parts.errors.copies.observed).toBe(false);
  await customer().request('ship', 1);
});
