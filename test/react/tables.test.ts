import { describe, expect, it } from 'vitest';
import { ActorwireError } from 'actorwire';
import { proxyTo, serve } from '../support/channel.js';
import { findChromium } from '../support/chromium.js';
import { garage } from './contract.js';
import { aliasOfReact, pagesOf, until } from './support.js';
import type { Table } from './table-page.js';

const chromium = findChromium('The React suite');

const car = (id: number, name: string) => ({ id: String(id), name });

/** Each stream and the request give a tenant's name in capitals. `denied` is refused, and `down` fails. */
async function serveTenants() {
  const read = ({ tenant }: { tenant: string }) => {
    if (tenant === 'down') throw new Error('The database is down.');
    return tenant.toUpperCase();
  };
  const allow = ({ tenant }: { tenant: string }) => tenant !== 'denied';
  const cars = { allow, query: (params: { tenant: string }) => [car(1, read(params))] };
  const { server } = await serve(garage, {
    streams: { queue: cars, cars, motto: { allow, query: read }, visitors: { allow } },
    requests: {
      report(input) {
        if (!allow(input)) throw new ActorwireError('UNAUTHORIZED', 'Denied.');
        return read(input);
      },
      search: () => '',
      page: () => 0,
      add: () => '',
      rename: () => '',
    },
  });
  for (const tenant of 'abc') server.stream('visitors', { tenant }).broadcast(read({ tenant }));
  return server;
}

describe.skipIf(!chromium).each([19, 18])('React %i in StrictMode', (version) => {
  const openPage = pagesOf(chromium, 'test/react/table-page.tsx', aliasOfReact(version));

  async function open(first: Pick<Table, 'panel'> & Partial<Table>) {
    const [server, opened] = await Promise.all([serveTenants(), openPage()]);
    const { page } = opened;
    const proxy = await proxyTo(server.url);
    let table: Table = { url: proxy.url, tenant: 'a', ...first };
    const render = (change: Partial<Table>) =>
      page.evaluate((next) => window.table.render(next), (table = { ...table, ...change }));
    await render({});
    return {
      ...opened,
      proxy,
      render,
      queue: server.stream('queue', { tenant: 'a' }),
      /** Waits for `last`, and gives each text that the page has shown since the last call. */
      async textsUntil(last: string) {
        await opened.shows(last);
        const texts = await page.evaluate(() => window.table.commits.splice(0));
        return texts.filter((text, index) => text !== texts[index - 1]);
      },
    };
  }

  it('renders only the rows of a list that have changed', async () => {
    const { queue, page, shows, problems } = await open({ panel: 'rows' });
    await shows('live A;');
    queue.broadcast([car(1, 'A'), car(2, 'B'), car(3, 'C')]);
    await shows('live A;B;C;');
    await page.evaluate(() => window.table.rows.splice(0));
    queue.broadcast([car(4, 'D'), car(3, 'C'), car(2, 'Bee'), car(1, 'A')]);
    await until(() => page.evaluate(() => [...new Set(window.table.rows)]), ['D', 'Bee']);
    queue.broadcast([]);
    await shows('live ');
    expect(problems).toEqual([]);
  });

  it.each([
    ['row', 'live A', 'live Ant', 'live'],
    ['latest', 'A', 'Ant', ''],
  ] as const)('follows one row of a list by its key, as %s', async (panel, first, next, none) => {
    const { queue, textsUntil, page } = await open({ panel });
    await textsUntil(first);
    queue.broadcast([car(2, 'B'), car(1, 'A')]);
    await page.evaluate(() => new Promise(requestAnimationFrame));
    await page.evaluate(() => new Promise(requestAnimationFrame));
    queue.broadcast([car(1, 'Ant')]);
    expect(await textsUntil(next)).toEqual([next]);
    queue.broadcast([car(2, 'B')]);
    expect(await textsUntil(none)).toEqual([none]);
  });

  describe.each(['list', 'row', 'states', 'one', 'chart', 'request'] as const)('%s', (panel) => {
    /** An answer's value may be shown a frame ahead of its end, and a snapshot's ahead of its status. */
    const without = (early: string) => (texts: string[]) => texts.filter((text) => text !== early);

    it('gives initial until it has loaded, and never for other params or another user', async () => {
      const { render, textsUntil, problems } = await open({ panel, initial: 'Old' });
      expect(await textsUntil('live A').then(without('loading A'))).toEqual([
        'loading Old',
        'live A',
      ]);
      expect(await render({ tenant: 'b' })).toBe('loading');
      await textsUntil('live B');
      expect(await render({ tenant: 'a' })).toBe('loading');
      expect(await render({ tenant: 'c', initial: 'New' })).toBe('loading New');
      expect(await render({ user: 'bob' })).toBe('loading');
      expect([await textsUntil('live C').then((texts) => texts.at(-2)), problems]).toEqual([
        expect.stringMatching(/^loading( C)?$/),
        [],
      ]);
    });

    it('keeps the last data while the next loads, but not past a refusal or for another user', async () => {
      const { render, textsUntil, proxy } = await open({ panel, keepPrevious: true });
      await textsUntil('live A');
      proxy.stall();
      await render({ tenant: 'c' });
      await render({ tenant: 'b' });
      proxy.release();
      expect(await textsUntil('live B').then(without('loading B'))).toEqual([
        'loading A',
        'live B',
      ]);
      await render({ user: 'bob' });
      expect(await textsUntil('live B').then(without('loading B'))).toEqual(['loading', 'live B']);
      await render({ tenant: 'denied' });
      expect(await textsUntil('failed')).toEqual(['loading B', 'failed']);
      expect(await render({ tenant: 'c' })).toBe('loading');
    });
  });

  it('keeps initial for a page that is turned before it has loaded', async () => {
    const { render, proxy, shows } = await open({ panel: 'list', tenant: 'down', initial: 'Old' });
    await shows('stale Old');
    proxy.stall();
    expect(await render({ tenant: 'b', keepPrevious: true })).toBe('loading Old');
  });

  it('keeps the last page as loading while the query of the next one fails', async () => {
    const { page, render, textsUntil } = await open({ panel: 'list', keepPrevious: true });
    await textsUntil('live A');
    await render({ tenant: 'down' });
    // The second commit is for the status `stale`.
    await until(() => page.evaluate(() => window.table.commits), ['loading A', 'loading A']);
    expect(await render({ keepPrevious: false })).toBe('stale');
  });

  it('does not bring a row back that has gone, when the link is lost', async () => {
    const options = { initial: 'Old', isInline: true, keepPrevious: true };
    const { queue, proxy, shows, textsUntil } = await open({ panel: 'row', ...options });
    await shows('live A');
    queue.broadcast([]);
    await textsUntil('live');
    proxy.goOffline();
    expect(await textsUntil('stale')).toEqual(['stale']);
  });

  it('never keeps the data of another stream', async () => {
    const { render, shows } = await open({ panel: 'one', keepPrevious: true });
    await shows('live A');
    expect(await render({ isOtherStream: true })).toBe('loading');
  });

  it.each([
    [true, 'loading A'],
    [false, 'loading'],
  ])('with keepPrevious %s, shows %j while a request is sent again', async (keepPrevious, text) => {
    const options = { initial: 'Old', isInline: true, keepPrevious };
    const { page, proxy, shows } = await open({ panel: 'request', ...options });
    await shows('live A');
    proxy.stall();
    await page.evaluate(() => window.table.refresh());
    await shows(text);
  });
});
