import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { connect, httpFallback, type ConnectOptions } from 'actorwire';
import { StatusWs, type StatusWsOptions } from 'actorwire/node';
import { identify } from '../../src/react/asked.js';
import { host } from '../server/http/support.js';
import {
  codes,
  dial,
  events,
  fakeClock,
  nextTurn,
  noWebSocket,
  numbers,
  record,
  until,
  upTo,
} from '../support/channel.js';

type Upgrades =
  'work' | 'are refused' | 'are never answered' | 'carry nothing' | 'lose their subprotocol';
type Intercept = (request: IncomingMessage, response: ServerResponse) => unknown;

/** A server behind a gate, whose treatment of upgrades and requests a test can change. */
async function gated(upgrades: Upgrades, options: StatusWsOptions<typeof events.toClient> = {}) {
  const server = await StatusWs.listen(events, {
    noServer: true,
    http: true,
    closeTimeout: 1,
    ...options,
  });
  const gate = {
    upgrades,
    attempts: 0,
    urls: [] as string[],
    intercept: undefined as Intercept | undefined,
  };
  const { http, port } = await host((request, response) => {
    gate.urls.push(request.url!);
    if (!gate.intercept?.(request, response)) server.handleRequest(request, response);
  });
  const sockets = new Set<Duplex>();
  const mute = new WebSocketServer({ noServer: true });
  http.on('upgrade', (request, socket, head) => {
    gate.attempts++;
    sockets.add(socket.on('error', () => {}));
    if (gate.upgrades === 'lose their subprotocol')
      delete request.headers['sec-websocket-protocol'];
    if (gate.upgrades === 'are refused') socket.end('HTTP/1.1 403 Forbidden\r\n\r\n');
    else if (gate.upgrades === 'carry nothing') mute.handleUpgrade(request, socket, head, () => {});
    else if (gate.upgrades !== 'are never answered') server.handleUpgrade(request, socket, head);
  });
  const cut = () => {
    http.closeAllConnections();
    sockets.forEach((socket) => socket.destroy());
  };
  onTestFinished(() => (cut(), server.close()));
  const url = `ws://127.0.0.1:${port}/live`;
  const join = (more: ConnectOptions = {}, to = url) =>
    dial(to, events, { fallback: httpFallback(), ...more });
  return { server, gate, cut, join, url, serverErrors: record(server.errors$) };
}

const isPost = ({ url }: IncomingMessage) => url!.includes('/fallback/send');

/** Lets fake time pass slowly enough for real sockets to keep up. */
async function passUntil(condition: () => unknown) {
  await until(() => condition() || !vi.advanceTimersByTime(10));
}

describe('a client with httpFallback', () => {
  it('makes no request by HTTP where upgrades work', async () => {
    const { join, gate, server } = await gated('work');
    const { client, reaches } = join();
    await reaches('open');
    expect([client.transport, gate.urls]).toEqual(['websocket', []]);
    expect(server.stats().peers).toMatchObject([{ transport: 'websocket' }]);
  });

  it.each<Upgrades>(['are refused', 'lose their subprotocol'])(
    'goes on over HTTP at once where upgrades %s',
    async (upgrades) => {
      fakeClock();
      const { join, server, gate, url } = await gated(upgrades);
      const received = record(server.received$);
      const { client, reaches, messages, errors } = join(
        { token: () => 'secret' },
        `${url}/?room=1`,
      );
      await reaches('open');
      await client.send({ n: 1 });
      server.broadcast({ n: 2 });
      await until(() => messages.length);
      expect([client.transport, received[0]!.message, messages, errors]).toEqual([
        'http',
        { n: 1 },
        [{ n: 2 }],
        [],
      ]);
      expect(server.stats().peers).toMatchObject([{ transport: 'http', isConnected: true }]);
      expect([...new Set(gate.urls)]).toEqual([
        '/live/fallback/open?room=1',
        '/live/fallback/send?room=1',
      ]);
      await client.close();
      await until(() => server.stats().peers.length === 0);
    },
  );

  it.each<Upgrades>(['are never answered', 'carry nothing'])(
    'goes on over HTTP after three seconds where upgrades %s',
    async (upgrades) => {
      fakeClock();
      const { join, gate } = await gated(upgrades);
      let isGreeted = false;
      const noting = async (url: string, init: RequestInit) => {
        const response = await fetch(url, init);
        const [own, copy] = response.body?.tee() ?? [];
        if (!copy) return response;
        void (async () => {
          for await (const bytes of copy) isGreeted ||= Buffer.from(bytes).includes('greeting');
        })().catch(() => {});
        return new Response(own, response);
      };
      const { client, reaches } = join({ fallback: httpFallback({ fetch: noting }) });
      await until(() => gate.attempts);
      vi.advanceTimersByTime(2000);
      await until(() => isGreeted);
      await nextTurn();
      vi.advanceTimersByTime(1000);
      await reaches('open');
      expect(client.transport).toBe('http');
    },
  );

  it('asks again by HTTP while its upgrade is not answered, if the server was down', async () => {
    fakeClock();
    const { join, gate } = await gated('are never answered');
    gate.intercept = (_request, response) =>
      gate.urls.length === 1 && response.writeHead(502).end();
    const { client, errors } = join({ handshakeTimeout: 600_000 });
    await passUntil(() => client.state === 'open');
    expect([client.transport, gate.attempts, errors]).toEqual(['http', 1, []]);
  });

  it('keeps to WebSockets through an outage, even if HTTP is the first to find the server up again', async () => {
    const { join, gate } = await gated('are refused');
    gate.intercept = (_request, response) => {
      if (gate.attempts < 4) return response.writeHead(502).end();
      gate.upgrades = 'work';
      return false;
    };
    const { client, reaches, errors } = join();
    await reaches('open');
    expect(client.transport).toBe('websocket');
    expect(codes(errors)).toEqual(['UNAVAILABLE', 'UNAVAILABLE', 'UNAVAILABLE']);
    expect(errors[0]!.message).toMatch(/403.* Over HTTP: .*502/);
  });

  it('tries WebSockets again at each reconnect, and keeps its session across transports', async () => {
    const { join, gate, server, cut } = await gated('are refused');
    const { client, reaches, messages, gaps, states } = join();
    await reaches('open');
    const [peer] = server.peers;
    const transports = [];
    for (const [n, upgrades] of (['are refused', 'work', 'are refused'] as const).entries()) {
      gate.upgrades = upgrades;
      cut();
      server.broadcast({ n });
      await until(() => states.length === 4 + 2 * n && messages.length > n);
      transports.push([client.transport, server.stats().peers[0]!.transport]);
    }
    expect(transports).toEqual(['http', 'websocket', 'http'].map((name) => [name, name]));
    expect([numbers(messages), gaps, server.peers]).toEqual([[0, 1, 2], [], [peer]]);
  });

  it('stops for good if its origin or its token is refused', async () => {
    const { join } = await gated('are refused', { authenticate: () => false });
    const fromPage = (url: string, init: RequestInit) =>
      fetch(url, { ...init, headers: { origin: 'https://other.example' } });
    const foreign = join({ fallback: httpFallback({ fetch: fromPage }) });
    const denied = join();
    await Promise.all([foreign.reaches('closed'), denied.reaches('closed')]);
    expect([foreign.client.closeReason, denied.client.closeReason]).toMatchObject([
      { code: 'UNAUTHORIZED', message: expect.stringContaining('"origins"') },
      { code: 'UNAUTHORIZED', message: expect.stringContaining('Access was denied') },
    ]);
  });

  it('makes no request by HTTP once a WebSocket has been told of a foreign origin', async () => {
    const { join, gate } = await gated('work');
    const createSocket = (url: string, protocols: string[]) =>
      new WebSocket(url, protocols, { origin: 'https://other.example' });
    await join({ createSocket }).reaches('closed');
    expect(gate.urls).toEqual([]);
  });

  it('says once that the server lacks http, and keeps trying', async () => {
    const { join, gate } = await gated('are refused', { http: false });
    const { errors, client } = join();
    await until(() => gate.urls.length > 3);
    expect(errors.filter(({ code }) => code === 'PROTOCOL')).toMatchObject([
      { message: expect.stringContaining('http: true') },
    ]);
    expect(client.state).toBe('connecting');
  });

  it('blames a proxy for a response that does not begin only if the server answers otherwise', async () => {
    fakeClock();
    const [held, hung] = [await gated('are refused'), await gated('are refused')];
    held.gate.intercept = (request) => !isPost(request);
    hung.gate.intercept = () => true;
    const [behindProxy, beforeHung] = [held.join(), hung.join()];
    await passUntil(() => behindProxy.errors.length && hung.gate.urls.length > 1);
    expect(behindProxy.errors[0]).toMatchObject({
      code: 'PROTOCOL',
      message: expect.stringContaining('holds the response back'),
    });
    expect(codes(beforeHung.errors)).not.toContain('PROTOCOL');
  });

  it('leaves no request and no timer behind if it is closed while it connects', async () => {
    fakeClock();
    const { join, gate } = await gated('are never answered');
    let hasHungUp = false;
    gate.intercept = (_request, response) => response.on('close', () => (hasHungUp = true));
    const { client } = join();
    vi.advanceTimersByTime(2000);
    await until(() => gate.urls.length);
    await client.close();
    await until(() => hasHungUp);
    await vi.advanceTimersByTimeAsync(60_000);
    expect(gate.urls).toHaveLength(1);
  });

  it('refuses a bad URL and the plain dialect', () => {
    const fallback = httpFallback();
    for (const url of ['nowhere', 'ftp://127.0.0.1'])
      expect(() => connect(url, events, { fallback })).toThrow('ws:// or wss://');
    expect(() => connect('ws://127.0.0.1', events, { fallback, protocol: 'plain' })).toThrow(
      'no token or fallback',
    );
  });

  it('is the same client for useClient in each render', () => {
    expect(identify({ fallback: httpFallback() })).toBe(identify({ fallback: httpFallback() }));
    expect(identify({ fallback: httpFallback() })).not.toBe(identify({}));
  });
});

describe("the fallback's POSTs", () => {
  /** An open client whose POSTs go through `post`. */
  async function posting(
    post: (send: () => Promise<Response>, body: string) => Promise<Response>,
    options = {},
  ) {
    const all = await gated('are refused', options);
    const through = (url: string, init: RequestInit) =>
      init.body ? post(() => fetch(url, init), init.body as string) : fetch(url, init);
    const joined = all.join({
      createSocket: noWebSocket,
      fallback: httpFallback({ fetch: through }),
    });
    await joined.reaches('open');
    return { ...all, ...joined, received: record(all.server.received$) };
  }

  it('go one at a time, and carry a large message in parts that split no character', async () => {
    const sizes: number[] = [];
    let [inFlight, most] = [0, 0];
    const { client, received } = await posting((send, body) => {
      sizes.push(Buffer.byteLength(body));
      most = Math.max(most, ++inFlight);
      return send().finally(() => inFlight--);
    });
    const commands = ['😀'.repeat(100_000), `x${'😀'.repeat(100_000)}`, '€\n'.repeat(100_000)].map(
      (pad, n) => ({ n, pad }),
    );
    for (const command of commands)
      await Promise.all([client.send(command), client.send({ n: -1 })]);
    expect(received.map(({ message }) => message)).toEqual(
      commands.flatMap((command) => [command, { n: -1 }]),
    );
    expect(most).toBe(1);
    expect(Math.max(...sizes)).toBeLessThan(200_000);
  });

  it('are sent again if they or their answers are lost, on the same link', async () => {
    let count = 0;
    const { client, received, states, serverErrors } = await posting(async (send) => {
      if (++count % 3 === 1) return new Response(null, { status: 502 });
      const response = await send();
      if (count % 3 === 2) throw new TypeError('The connection was reset.');
      return response;
    });
    for (const n of upTo(3)) await client.send({ n });
    expect([received.map(({ message }) => message.n), states, serverErrors]).toEqual([
      [0, 1, 2],
      ['connecting', 'open'],
      [],
    ]);
  });

  it.each([503, 413, 410])(
    'give the link up if they keep getting %i, and the session goes on',
    async (status) => {
      fakeClock();
      let isBroken = false;
      const { client, received, errors } = await posting(async (send) =>
        isBroken ? new Response(null, { status }) : send(),
      );
      isBroken = true;
      const sent = client.send({ n: 1 });
      await passUntil(() => errors.length);
      isBroken = false;
      await passUntil(() => received.length);
      await sent;
      expect(errors[0]).toMatchObject({
        code: 'UNAVAILABLE',
        message: expect.stringMatching(status === 410 ? /gone/ : String(status)),
      });
    },
  );

  it('wait while the client is over maxMessagesPerSecond, and lose nothing', async () => {
    fakeClock();
    const statuses: number[] = [];
    const { client, received, states, serverErrors } = await posting(
      async (send) => {
        const response = await send();
        statuses.push(response.status);
        return response;
      },
      { maxMessagesPerSecond: 20 },
    );
    await Promise.all(upTo(40).map((n) => client.send({ n })));
    void client.send({ n: 40 });
    await until(() => statuses.includes(429));
    expect(received).toHaveLength(40);
    await passUntil(() => received.length === 41);
    expect([states, codes(serverErrors)]).toEqual([['connecting', 'open'], ['OVERLOADED']]);
  });

  it('answer pings while the token is awaited', async () => {
    fakeClock();
    const { join, gate } = await gated('are refused', { heartbeat: 100 });
    let answered = 0;
    gate.intercept = (_request, response) => void response.on('finish', () => answered++);
    let giveToken: ((token: string) => void) | undefined;
    const { reaches, errors } = join({
      token: () => new Promise((resolve) => (giveToken = resolve)),
    });
    await until(() => giveToken);
    for (const beats of upTo(6, 1)) {
      vi.advanceTimersByTime(100);
      await until(() => answered === beats);
    }
    giveToken!('late');
    await reaches('open');
    expect(errors).toEqual([]);
  });
});
