import { describe, expect, it, onTestFinished, vi } from 'vitest';
import {
  codes,
  events,
  fakeClock,
  join,
  proxyTo,
  record,
  serve,
  tap,
  until,
  upTo,
} from '../support/channel.js';

/** A sleeping machine's timers stand still while the date moves on. */
const sleep = (time: number) => vi.setSystemTime(Date.now() + time);

async function laptop() {
  fakeClock();
  const page = new EventTarget();
  vi.stubGlobal('addEventListener', page.addEventListener.bind(page));
  onTestFinished(() => void vi.unstubAllGlobals());
  const { server } = await serve(events, { capacity: 1 });
  const proxy = await proxyTo(server.url);
  const wire = tap();
  const joined = await join(proxy.url, events, wire);
  const reopen = () => until(() => vi.advanceTimersByTime(1) && joined.client.state === 'open');
  return {
    server,
    proxy,
    wire,
    reopen,
    goOnline: () => page.dispatchEvent(new Event('online')),
    ...joined,
  };
}

describe.each(['waking', 'going online'])('on %s', (event) => {
  it('a dead link is found within three seconds', async () => {
    const { proxy, client, goOnline } = await laptop();
    proxy.swallow();
    if (event === 'waking') sleep(10_000);
    else goOnline();
    vi.advanceTimersByTime(3000);
    expect(client.state).toBe('reconnecting');
  });

  it('a link that works is kept', async () => {
    const { wire, states, goOnline } = await laptop();
    if (event === 'waking') sleep(3_600_000);
    else goOnline();
    vi.advanceTimersByTime(1000);
    await until(() => wire.frames('pong').length);
    vi.advanceTimersByTime(10_000);
    expect(states).toEqual(['connecting', 'open']);
  });
});

describe('nothing older than offlineTimeout is sent on waking', () => {
  it.each([
    ['that waited for a connection', 'goOffline', 'TIMEOUT'],
    ['that went into a dead link', 'swallow', 'OUTCOME_UNKNOWN'],
  ] as const)('%s', async (_name, fault, code) => {
    const { server, proxy, client, reaches, reopen } = await laptop();
    const received = record(server.received$);
    proxy[fault]();
    if (fault === 'goOffline') await reaches('reconnecting');
    const old = client.send({ n: 1 }).catch((error) => error);
    await Promise.resolve();
    sleep(120_000);
    const fresh = client.send({ n: 2 });
    if (fault === 'swallow') vi.advanceTimersByTime(3000);
    proxy.goOnline();
    await reopen();
    await fresh;

    expect([(await old).code, received.map(({ message }) => message.n)]).toEqual([code, [2]]);
  });

  it('that waited for room on a link that still works', async () => {
    const { server, client, errors } = await laptop();
    upTo(300).forEach((n) => void client.send({ n }));
    await until(() => server.stats().queues.commands === 257);
    sleep(120_000);
    const received = record(server.received$);

    await until(() => errors.length === 43);
    expect([new Set(codes(errors)), received.length]).toEqual([new Set(['TIMEOUT']), 257]);
  });
});
