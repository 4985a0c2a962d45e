import { describe, expect, it, vi } from 'vitest';
import { fakeClock, join, proxyTo, record, serve, until, upTo } from '../support/channel.js';
import { acme, fleet } from '../support/fleet.js';

describe('after a fake clock is removed', () => {
  it('a client whose backoff was on it sends the next request', async () => {
    const { server } = await serve(fleet, { requests: { echo: (n) => n } });
    const proxy = await proxyTo(server.url);
    const { client, reaches } = await join(proxy.url, fleet);
    fakeClock();
    proxy.cut();
    await reaches('reconnecting');
    vi.useRealTimers();
    expect(await client.request('echo', 1)).toBe(1);
  });

  it('a large map whose pause was on it shows the next change', async () => {
    const { server } = await serve(fleet);
    const vehicles = server.stream('vehicles', acme);
    for (const n of upTo(1500)) vehicles.broadcast({ id: String(n), n });
    const { client } = await join(server.url, fleet);
    fakeClock();
    const maps = record(client.stream('vehicles', acme).latest$);
    await until(() => maps.at(-1)?.size === 1500);
    vi.useRealTimers();
    vehicles.broadcast({ id: '0', n: -1 });

    await until(() => maps.at(-1)?.get('0')?.n !== 0);
    expect(maps.at(-1)?.get('0')?.n).toBe(-1);
  });
});
