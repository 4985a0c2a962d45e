import { renderToString } from 'react-dom/server';
import { describe, expect, it, onTestFinished } from 'vitest';
import { StatusWs } from 'actorwire/node';
import { findChromium } from '../support/chromium.js';
import { startProxy } from '../support/tcp-proxy.js';
import { gauges } from './contract.js';
import { Dashboard, type Props } from './dashboard.js';
import { pagesOf, until } from './support.js';

const chromium = findChromium('The React suite');

async function serve(values: Record<string, number>) {
  const tokens: unknown[] = [];
  const server = await StatusWs.listen(gauges, {
    port: 0,
    authenticate: ({ token }) => tokens.push(token) > 0,
  });
  onTestFinished(() => server.close());
  for (const [name, value] of Object.entries(values)) server.broadcast({ name, value });
  return { server, url: server.url, tokens };
}

describe.skipIf(!chromium)('the hooks in Chromium, under StrictMode', () => {
  const openPage = pagesOf(chromium, 'test/react/page.tsx');

  async function open(html?: string) {
    const opened = await openPage(html);
    const render = (props: Props | null) =>
      opened.page.evaluate((p) => window.hooksApp.render(p), props);
    return { ...opened, render };
  }

  it('hold one socket for all components, and none after the last unmount', async () => {
    const { server, url } = await serve({ a: 1, b: 2 });
    const { render, shows, sockets, problems } = await open();
    await render({ url, names: ['a', 'b'] });
    await shows('open;a=1;b=2;');
    await render({ url, names: ['a'] });
    server.broadcast({ name: 'a', value: 3 });
    await shows('open;a=3;');
    await render(null);
    await until(() => server.peers.length, 0);
    expect([await sockets(), problems]).toEqual([1, []]);

    await render({ url, names: ['a'] });
    await shows('open;a=3;');
  });

  it('keep the socket and its values when one page replaces another', async () => {
    const { url } = await serve({ a: 1, b: 2 });
    const { render, shows, sockets } = await open();
    await render({ url, names: ['a'], page: 1 });
    await shows('open;a=1;');
    expect(await render({ url, names: ['b'], page: 2 })).toBe('open;b=2;');
    expect(await render({ url, names: ['a'], page: 2 })).toBe('open;a=1;');
    expect(await sockets()).toBe(1);
  });

  it('follow the URL, and never show the values of the one before', async () => {
    const [first, second] = [await serve({ a: 1 }), await serve({ a: 2 })];
    const { render, shows, sockets } = await open();
    expect([await render({ names: ['a'] }), await sockets()]).toEqual(['connecting;a=?;', 0]);
    await render({ url: first.url, names: ['a'] });
    await shows('open;a=1;');
    expect(await render({ url: second.url, names: ['a'] })).toBe('connecting;a=?;');
    await shows('open;a=2;');
    await until(() => first.server.peers.length, 0);
    expect(await sockets()).toBe(2);
  });

  it('render a component only for its own key', async () => {
    const { server, url } = await serve({ a: 1, b: 2 });
    const { page, render, shows } = await open();
    await render({ url, names: ['a', 'b'] });
    await shows('open;a=1;b=2;');
    await page.evaluate(() => window.hooksApp.commits.splice(0));
    server.broadcast({ name: 'other', value: 0 });
    server.broadcast({ name: 'b', value: 3 });
    await shows('open;a=1;b=3;');
    server.retire('b');
    await until(() => page.evaluate(() => window.hooksApp.commits), ['b=3;', 'b=?;']);
  });

  it('do not reconnect for inline options, and use the latest token when they must', async () => {
    const { url: direct, tokens } = await serve({});
    const proxy = await startProxy(direct);
    onTestFinished(() => proxy.close());
    const { render, shows, sockets } = await open();
    await render({ url: proxy.url, names: [], token: 'old' });
    await shows('open;');
    expect(await render({ url: proxy.url, names: [], token: 'new' })).toBe('open;');
    expect(await sockets()).toBe(1);
    proxy.goOffline();
    await shows('reconnecting;');
    proxy.goOnline();
    await shows('open;');
    expect(tokens).toEqual(['old', 'new']);
  });

  it('connect anew for another clientKey', async () => {
    const { server, url, tokens } = await serve({});
    const { render, shows } = await open();
    await render({ url, names: [], token: 'ada', clientKey: 'ada' });
    await shows('open;');
    await render({ url, names: [], token: 'bob', clientKey: 'bob' });
    await until(() => [tokens, server.peers.length], [['ada', 'bob'], 1]);
  });

  it('hydrate what a server rendered', async () => {
    const props = { url: (await serve({ a: 1 })).url, names: ['a'] };
    const { page, shows, problems } = await open(renderToString(<Dashboard {...props} />));
    await shows('connecting;a=?;');
    await page.evaluate((p) => window.hooksApp.hydrate(p), props);
    await shows('open;a=1;');
    expect(problems).toEqual([]);
  });
});
