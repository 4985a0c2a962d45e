// Speaks the fallback by hand, as docs/protocol.md describes it.
import { inflateSync } from 'node:zlib';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { httpFallback } from 'actorwire';
import { redisBackplane } from 'actorwire/redis';
import { caller } from '../server/http/support.js';
import { memoryBackplane } from '../sim/cluster/driver.js';
import { MemoryServer } from '../sim/cluster/server.js';
import { directWay } from '../sim/cluster/way.js';
import {
  codes,
  dial,
  events,
  fakeClock,
  join,
  noWebSocket,
  numbers,
  record,
  serve,
  until,
  upTo,
} from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';

const post = async (url: string, body: BodyInit) =>
  (await caller(url).call('fallback/send', { method: 'POST', body })).status;

async function openLink(url: string) {
  const hangUp = new AbortController();
  onTestFinished(() => hangUp.abort());
  const response = await caller(url).send('fallback/open', {
    method: 'POST',
    signal: hangUp.signal,
  });
  let text = '';
  const ended = (async () => {
    for await (const part of response.body!.pipeThrough(new TextDecoderStream())) text += part;
  })().then(
    () => 'ended',
    () => 'cut',
  );
  await until(() => text.includes('greeting'));
  const id = /^event: link\ndata: (.*)\n\n/.exec(text)![1]!;
  const send = (number: number, messages: string, to = url) =>
    post(to, `${id} ${number}\n${messages}`);
  return { response, id, send, ended, text: () => text };
}

const command = (n: number) => `{"t":"send","id":${n},"d":{"n":${n}}}\n`;
const HELLO = '{"t":"hello","deflate":true}\n';

describe('a link of the fallback', () => {
  it('has events down, and numbered POSTs up', async () => {
    const { server, errors } = await serve(events, { http: true });
    const received = record(server.received$);
    const { response, send, text, ended } = await openLink(server.url);
    expect(response.headers.get('cache-control')).toBe('no-store, no-transform');
    const second = command(2);
    const statuses = [
      await send(1, HELLO),
      await send(1, HELLO),
      await send(3, command(9)),
      await send(2, command(1) + second.slice(0, 9)),
      await send(2, command(1) + second.slice(0, 9)),
      await send(3, second.slice(9)),
    ];
    expect(statuses).toEqual([204, 204, 400, 204, 204, 204]);
    expect([received.map(({ message }) => message.n), errors]).toEqual([[1, 2], []]);

    server.broadcast({ n: 3, pad: 'x'.repeat(5000) });
    await until(() => /event: deflate\ndata: .*\n/.test(text()));
    const deflated = Buffer.from(/event: deflate\ndata: (.*)/.exec(text())![1]!, 'base64');
    expect(JSON.parse(String(inflateSync(deflated)))).toMatchObject({ t: 'msg', d: { n: 3 } });
    server.peers[0]!.close('Go\naway.');
    expect(await ended).toBe('ended');
    expect(text()).toMatch(/\n\nevent: close\ndata: {"code":4410,"reason":"Go\\naway."}\n\n$/);
    expect(await send(4, command(4))).toBe(410);
  });

  it('takes POSTs only with its secret, and only of a bounded size', async () => {
    const { server, errors } = await serve(events, { http: true, maxMessageSize: 100 });
    const { id, send, text, ended } = await openLink(server.url);
    const [node] = id.split('.');
    const bodies = [
      '',
      HELLO,
      `${node}.${'a'.repeat(24)} 1\n${HELLO}`,
      `x${id} 1\n${HELLO}`,
      'x'.repeat(300_000),
    ];
    const statuses = [];
    for (const body of bodies) statuses.push(await post(server.url, body));
    expect([statuses, server.peers, errors]).toEqual([[204, 400, 410, 421, 413], [], []]);

    await send(1, HELLO + 'ü'.repeat(30));
    await send(2, 'ü'.repeat(30));
    await ended;
    expect(text()).toContain('event: close\ndata: {"code":1009');
    expect(codes(errors)).toEqual(['TOO_LARGE']);
  });

  it('counts against maxConnections, which leaves its POSTs alone', async () => {
    const { server } = await serve(events, { http: true, maxConnections: 1 });
    const { send } = await openLink(server.url);
    const second = await caller(server.url).call('fallback/open', { method: 'POST' });
    expect([second.status, await send(1, HELLO)]).toEqual([503, 204]);
  });

  it('is cut when it is silent, and closed when it says no hello', async () => {
    fakeClock();
    const { server, errors } = await serve(events, {
      http: true,
      heartbeat: 1000,
      handshakeTimeout: 500,
    });
    const [silent, mute] = [await openLink(server.url), await openLink(server.url)];
    await silent.send(1, HELLO);
    vi.advanceTimersByTime(500);
    expect(await mute.ended).toBe('ended');
    expect(errors).toMatchObject([
      { code: 'TIMEOUT', message: expect.stringContaining('a proxy held the response back') },
    ]);
    vi.advanceTimersByTime(4000);
    expect(await silent.ended).toBe('cut');
    await until(() => server.stats().away === 1);
  });

  it('gets all that is owed when the server closes, though that needs its POSTs', async () => {
    const { server } = await serve(events, { http: true, closeTimeout: 20_000 });
    const { messages, errors } = await join(server.url, events, {
      createSocket: noWebSocket,
      fallback: httpFallback(),
    });
    for (const n of upTo(60)) {
      server.broadcast({ n, pad: 'x'.repeat(100_000) });
      server.peers[0]!.send({ n, pad: 'x'.repeat(100_000) });
    }
    await server.close();
    await until(() => errors.length);
    expect(messages).toHaveLength(120);
    expect(errors[0]!.message).toContain('1001');
    await expect(post(server.url, '')).rejects.toThrow();
  });
});

const BACKPLANES = {
  async memory() {
    const shared = new MemoryServer(() => Date.now());
    const backoff = { initial: 2, max: 10 };
    return {
      backplane: () => memoryBackplane(shared, directWay().dial, { backoff, timeout: 500 }),
      stop: () => shared.stop(),
      start: () => shared.start(shared.data),
    };
  },
  async Redis() {
    const redis = await startRedis();
    return {
      backplane: () =>
        redisBackplane({ url: redis.url, backoff: { initial: 2, max: 10 }, timeout: 1000 }),
      stop: () => redis.kill(),
      start: () => redis.start(),
    };
  },
};

/** A client whose response comes from one node, and whose every POST goes to another. */
function dialAcross(holder: string, other: string) {
  const across = (url: string, init: RequestInit) =>
    fetch(init.body ? url.replace(new URL(holder).host, new URL(other).host) : url, init);
  return dial(holder, events, {
    createSocket: noWebSocket,
    fallback: httpFallback({ fetch: across }),
  });
}

const kinds = [
  'memory',
  ...(findRedis('Forwarding through Redis') ? ['Redis'] : []),
] as (keyof typeof BACKPLANES)[];

describe.each(kinds)('a POST that reaches another node, with a backplane in %s', (kind) => {
  async function twoNodes() {
    const shared = await BACKPLANES[kind]();
    const node = () =>
      serve(events, { http: true, backplane: shared.backplane(), closeTimeout: 100 });
    return { shared, holder: (await node()).server, other: (await node()).server };
  }

  it('is forwarded, in order and once', async () => {
    const { holder, other } = await twoNodes();
    const received = record(holder.received$);
    const { client, messages, states } = dialAcross(holder.url, other.url);
    const commands = upTo(600).map((n) => ({ n, pad: n === 7 ? '😀\n'.repeat(50_000) : '' }));
    await Promise.all(commands.map((one) => client.send(one)));
    other.broadcast({ n: 1 });
    await until(() => messages.length);
    expect(received.map(({ message }) => message)).toEqual(commands);
    expect([numbers(messages), states, other.peers]).toEqual([[1], ['connecting', 'open'], []]);
  });

  it('gets the status of its link, or 503 while it cannot be delivered', async () => {
    const { shared, holder, other } = await twoNodes();
    const { id, send } = await openLink(holder.url);
    expect([await send(1, HELLO, other.url), await send(3, '', other.url)]).toEqual([204, 400]);
    expect(await post(other.url, `${id.split('.')[0]}.${'a'.repeat(24)} 1\n`)).toBe(410);
    expect(await post(other.url, `x${id} 1\n`)).toBe(503);

    await shared.stop();
    expect([await send(2, '', other.url), await send(2, '')]).toEqual([503, 204]);
    await shared.start();
    await expect.poll(() => send(3, '', other.url), { timeout: 20_000 }).toBe(204);
    await holder.close();
    expect(await send(4, '', other.url)).toBe(503);
  });
});

it('a client is told if its POSTs reach another node that has no backplane', async () => {
  const [holder, other] = [
    await serve(events, { http: true }),
    await serve(events, { http: true }),
  ];
  const { errors } = dialAcross(holder.server.url, other.server.url);
  await until(() => errors.length);
  expect(errors[0]).toMatchObject({
    code: 'PROTOCOL',
    message: expect.stringContaining('no backplane'),
  });
});
