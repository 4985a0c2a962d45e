import type { Observable } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WebSocket } from 'ws';
import { connect, type ConnectOptions } from 'actorwire';
import {
  bareSocket,
  codes,
  dial,
  events,
  fakeClock,
  foreignServer,
  join,
  nextTurn,
  numbers,
  proxyTo,
  rawV1,
  record,
  serve,
  until,
  upTo,
} from '../support/channel.js';
import { httpServer } from '../transport/support.js';

/** Notes the fake time of each attempt. */
function attemptLog() {
  const times: number[] = [];
  const createSocket: ConnectOptions['createSocket'] = (url, protocols) => {
    times.push(performance.now());
    return new WebSocket(url, protocols);
  };
  return {
    createSocket,
    times,
    waits: () => times.slice(1).map((time, index) => time - times[index]!),
  };
}

describe('backoff', () => {
  it.each(['actorwire.v1', 'plain'] as const)(
    'has full jitter from the first attempt and a cap, though a server accepts and closes: %s',
    async (protocol) => {
      fakeClock();
      const log = attemptLog();
      const url = await foreignServer((socket) => {
        const welcome = {
          t: 'welcome',
          session: 's',
          resumed: false,
          epoch: 'e',
          seq: 0,
          heartbeat: 9999,
          maxMessageSize: 99,
        };
        if (protocol === 'plain') return socket.close();
        socket.send('{"t":"greeting","protocol":"actorwire.v1"}');
        socket.on('message', () => socket.send(JSON.stringify(welcome), () => socket.close()));
      });
      const { errors, states } = dial(url, events, {
        ...log,
        protocol,
        backoff: { random: () => 0.5 },
      });
      for (const failures of upTo(8, 1)) {
        await until(() => errors.length === failures);
        vi.advanceTimersToNextTimer();
      }

      expect(log.waits()).toEqual([125, 250, 500, 1000, 2000, 4000, 5000, 5000]);
      expect(states.slice(0, 4)).toEqual(['connecting', 'open', 'reconnecting', 'open']);
    },
  );

  it.each(['lasted', 'carried a message'])(
    'starts over after a connection that %s',
    async (how) => {
      fakeClock();
      const { server } = await serve(events);
      const proxy = await proxyTo(server.url);
      const log = attemptLog();
      proxy.goOffline();
      const { errors, reaches, messages } = dial(proxy.url, events, {
        ...log,
        backoff: { random: () => 1 },
      });
      for (const failures of [1, 2, 3]) {
        await until(() => errors.length === failures);
        if (failures === 3) proxy.goOnline();
        vi.advanceTimersByTime(125 * 2 ** failures);
      }
      await reaches('open');
      if (how === 'lasted') vi.advanceTimersByTime(5000);
      else await (server.broadcast({ n: 1 }), until(() => messages.length));
      proxy.cut();
      await reaches('reconnecting');
      vi.advanceTimersByTime(250);

      expect(log.times).toHaveLength(5);
    },
  );

  it('is skipped when the browser comes back online', async () => {
    fakeClock();
    const window = new EventTarget();
    const remove = vi.fn(window.removeEventListener.bind(window));
    vi.stubGlobal('addEventListener', window.addEventListener.bind(window));
    vi.stubGlobal('removeEventListener', remove);
    onTestFinished(() => void vi.unstubAllGlobals());
    const { server } = await serve(events);
    const proxy = await proxyTo(server.url);
    const { client, reaches } = await join(proxy.url, events);
    window.dispatchEvent(new Event('online'));
    proxy.cut();
    await reaches('reconnecting');
    window.dispatchEvent(new Event('online'));

    await reaches('open');
    expect(proxy.connections).toBe(2);
    await client.close();
    expect(remove).toHaveBeenCalledOnce();
  });

  it('follows an attempt that takes longer than handshakeTimeout', async () => {
    fakeClock();
    const { server } = await serve(events);
    const token = vi.fn(async () => 't').mockReturnValueOnce(new Promise(() => {}));
    const { errors, reaches } = dial(server.url, events, { token, handshakeTimeout: 5000 });
    await until(() => token.mock.calls.length);
    vi.advanceTimersByTime(5010);

    await reaches('open');
    expect(errors).toMatchObject([{ code: 'TIMEOUT', message: expect.stringContaining('token') }]);
  });

  it('lets the next attempt use a token that was too slow for the server', async () => {
    fakeClock();
    const { server } = await serve(events, { authenticate: ({ token }) => token });
    const token = vi.fn(() => new Promise<string>((resolve) => setTimeout(resolve, 11_000, 'ann')));
    const { errors, reaches } = dial(server.url, events, { token });
    await until(() => token.mock.calls.length);
    vi.advanceTimersByTime(10_000);
    await until(() => errors.length);
    vi.advanceTimersByTime(10);
    await until(() => token.mock.calls.length === 2);
    vi.advanceTimersByTime(990);

    await reaches('open');
    expect(errors).toMatchObject([{ message: expect.stringContaining('token function') }]);
  });

  it('follows a socket that could not be made', async () => {
    const { server } = await serve(events);
    const proxy = await proxyTo(server.url);
    let sockets = 0;
    const { states } = await join(proxy.url, events, {
      createSocket: (url, protocols) => new WebSocket(++sockets === 2 ? 'no url' : url, protocols),
    });
    proxy.cut();

    await until(() => states.length === 4);
    expect([states.at(-1), sockets]).toEqual(['open', 3]);
  });
});

describe('heartbeats', () => {
  it('find a silent link from both ends', async () => {
    fakeClock();
    const { server, peerEvents } = await serve(events);
    const proxy = await proxyTo(server.url);
    const { client, errors } = await join(proxy.url, events, {
      backoff: { initial: 60_000, random: () => 1 },
    });
    await bareSocket(proxy.url);
    proxy.swallow();
    vi.advanceTimersByTime(44_999);
    await nextTurn();
    expect([client.state, server.peers.length]).toEqual(['open', 2]);

    vi.advanceTimersByTime(1);
    expect([client.state, ...codes(errors)]).toEqual(['reconnecting', 'TIMEOUT']);
    vi.advanceTimersByTime(15_000);
    await until(() => server.peers.length === 0);
    expect(peerEvents.filter(({ type }) => type === 'disconnect')).toHaveLength(2);
  });

  it('carry bytes both ways every 15 seconds, with no timer in the client', async () => {
    fakeClock();
    const { server } = await serve(events);
    const plain = await bareSocket(server.url);
    const raw = await rawV1(server.url);
    let plainPings = 0;
    plain.socket.on('ping', () => plainPings++);
    for (const beats of upTo(10, 1)) {
      vi.advanceTimersByTime(15_000);
      await until(() => plainPings === beats && raw.frames('ping').length === beats);
      raw.send({ t: 'pong' });
      await nextTurn();
      await nextTurn();
    }
    expect(server.peers).toHaveLength(2);
  });

  it('do not drop a hidden tab, whose timers fire once a minute', async () => {
    fakeClock();
    const { server } = await serve(events);
    const usual = setTimeout;
    // The server's heartbeat is an interval, and the client's timers are all timeouts.
    vi.stubGlobal('setTimeout', (task: () => void, delay: number) =>
      usual(task, Math.max(delay, 60_000)),
    );
    let pongs = 0;
    const { states } = await join(server.url, events, {
      createSocket: (url, protocols) =>
        new WebSocket(url, protocols).on(
          'message',
          (data) => String(data).includes('ping') && pongs++,
        ),
    });
    for (const beats of upTo(40, 1)) {
      vi.advanceTimersByTime(15_000);
      await until(() => pongs === beats);
      await nextTurn();
      await nextTurn();
    }
    vi.unstubAllGlobals();

    expect(states).toEqual(['connecting', 'open']);
    expect(server.peers).toHaveLength(1);
  });
});

it("a proxy's 403 is not the server's own refusal, so a v1 client goes on trying", async () => {
  const { http, url } = await httpServer();
  let attempts = 0;
  http.on('upgrade', (_request, socket) => {
    attempts++;
    socket.on('error', () => {}).end('HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n');
  });
  const { client, errors } = dial(url, events, { backoff: { initial: 1, max: 1 } });
  await until(() => attempts > 2);
  expect(client.state).toBe('connecting');
  expect(errors[0]).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('403') });
});

describe('some other WebSocket server', () => {
  it.each<[string, Parameters<typeof foreignServer>]>([
    ['that ignores the subprotocol', [() => {}, { handleProtocols: () => false }]],
    ['that talks JSON', [(socket) => socket.send('{"n":1}')]],
    ['that talks text', [(socket) => socket.send('hello')]],
  ])(
    '%s ends a v1 client, which names the plain dialect and gives no token away',
    async (_name, [onSocket, options]) => {
      fakeClock();
      const token = vi.fn(() => 'hunter2');
      const url = await foreignServer(onSocket, options);
      let hasAnswered = false;
      const { client, errors, states } = dial(url, events, {
        token,
        createSocket: (...args) => new WebSocket(...args).on('upgrade', () => (hasAnswered = true)),
      });
      await until(() => hasAnswered && vi.advanceTimersByTime(50) && client.state === 'closed');

      expect(errors).toMatchObject([
        { code: 'PROTOCOL', message: expect.stringContaining("protocol: 'plain'") },
      ]);
      expect(states).toEqual(['connecting', 'closed']);
      expect(token).not.toHaveBeenCalled();
    },
  );

  it.each<[string, Parameters<typeof foreignServer>[0]]>([
    ['is silent', () => {}],
    ['sends an empty list', (socket) => socket.send('[]')],
  ])('that %s is tried again, with a hint and with no token', async (_name, onSocket) => {
    fakeClock();
    const token = vi.fn(() => 'hunter2');
    let attempts = 0;
    const url = await foreignServer(onSocket);
    const { client, errors } = dial(url, events, {
      token,
      createSocket: (...args) => new WebSocket(...args).on('open', () => attempts++),
    });
    await until(() => attempts === 1);
    vi.advanceTimersByTime(3000);
    const hint = { code: 'TIMEOUT', message: expect.stringContaining("protocol: 'plain'") };
    expect(errors).toMatchObject([hint]);
    vi.advanceTimersByTime(12_010);

    await until(() => attempts === 2);
    expect(errors).toMatchObject([hint, hint]);
    expect(client.state).toBe('connecting');
    expect(token).not.toHaveBeenCalled();
  });

  it('works in the plain dialect, as it really sends, with a gap for each reconnect', async () => {
    const commands: string[] = [];
    const url = await foreignServer((socket) => {
      socket.send('\ufeff{"n":1}\n');
      socket.send('not json');
      socket.send(Buffer.from('\ufeff{\n  "n": 2\n}'), { binary: true });
      socket.send('{"n"', { fin: false });
      socket.send(':3}');
      socket.on('message', (data) => commands.push(String(data)) === 1 && socket.close());
    });
    const { client, messages, errors, gaps } = dial(url, events, { protocol: 'plain' });
    await client.send({ n: 7 });

    await until(() => messages.length === 6);
    expect(numbers(messages)).toEqual([1, 2, 3, 1, 2, 3]);
    expect(codes(errors)).toEqual(['INVALID', 'UNAVAILABLE', 'INVALID']);
    expect(gaps).toEqual([{ reason: 'reconnect' }]);
    expect(commands).toEqual(['{"n":7}']);
  });

  it('that does not read slows a plain sender', async () => {
    let reader: WebSocket | undefined;
    const url = await foreignServer((socket) => (reader = socket).pause());
    const { client } = await join(url, events, { protocol: 'plain' });
    let sent = 0;
    const sends = upTo(300).map((n) =>
      client.send({ n, pad: 'x'.repeat(100_000) }).then(() => sent++),
    );
    await until(() => sent);
    await nextTurn();
    expect(sent).toBeLessThan(300);

    reader!.resume();
    await Promise.all(sends);
  });
});

describe('close', () => {
  it.each(['connecting', 'open', 'reconnecting'])(
    'while %s completes every stream and leaves no timer',
    async (state) => {
      fakeClock();
      const { server } = await serve(events);
      const proxy = await proxyTo(server.url);
      const { client, reaches } = dial(proxy.url, events);
      if (state !== 'connecting') await reaches('open');
      if (state === 'reconnecting') proxy.cut();
      await reaches(state);
      const streams: Observable<unknown>[] = [
        client.messages$,
        client.gaps$,
        client.errors$,
        client.state$,
        client.latest$,
        client.topic('a'),
      ];
      const completed = Promise.all(streams.map((stream) => stream.forEach(() => {})));
      await client.close();
      await completed;
      await server.close();

      expect(record(client.state$)).toEqual(['closed']);
      expect(vi.getTimerCount()).toBe(0);
    },
  );

  it('on a dead link ends by its deadline, and says what may not have arrived', async () => {
    fakeClock();
    const { server } = await serve(events);
    const proxy = await proxyTo(server.url);
    const { client } = await join(proxy.url, events);
    proxy.swallow();
    const sent = client.send({ n: 1 });
    const closing = client.close();
    vi.advanceTimersByTime(2000);

    await closing;
    await expect(sent).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  });

  it('before the first connection still delivers nothing in silence', async () => {
    const { server } = await serve(events);
    const { client, errors } = dial(server.url, events);
    void client.send({ n: 1 });
    await client.close();
    expect(codes(errors)).toEqual(['CLOSED']);
  });
});

it.each<[string, string, ConnectOptions]>([
  ['URL', 'no url', {}],
  ['backoff.initial', 'ws://unused.test', { backoff: { initial: NaN } }],
  ['maxQueued', 'ws://unused.test', { maxQueued: 0 }],
  ['token', 'ws://unused.test', { protocol: 'plain', token: () => '' }],
])('connect throws at once for a bad %s', (name, url, options) => {
  expect(() => connect(url, events, options)).toThrow(
    expect.objectContaining({ code: 'INVALID', message: expect.stringContaining(name) }),
  );
});

it('connect names what createSocket threw, and does not blame the URL', () => {
  const createSocket = () => {
    throw new Error('The certificate cannot be read.');
  };
  expect(() => connect('ws://unused.test', events, { createSocket })).toThrow(
    'No socket could be opened. Error: The certificate cannot be read.',
  );
});

describe('on a link too slow for pings to get through', () => {
  it('the client speaks unasked, and waits twice as long each time that it gave up', async () => {
    fakeClock();
    const heard: string[] = [];
    const welcome = {
      t: 'welcome',
      session: 's',
      resumed: true,
      epoch: 'e',
      seq: 0,
      heartbeat: 1000,
      maxMessageSize: 999,
    };
    const url = await foreignServer((socket) => {
      socket.send('{"t":"greeting","protocol":"actorwire.v1"}');
      socket.once('message', () => socket.send(JSON.stringify(welcome)));
      socket.on('message', (data) => heard.push(String(data)));
    });
    const { client, reaches } = dial(url, events);
    for (const beats of [3, 6, 12]) {
      await reaches('open');
      heard.length = 0;
      await vi.advanceTimersByTimeAsync(beats * 1000 - 1);
      expect(client.state).toBe('open');
      await until(() => heard.includes('{"t":"pong"}'));
      vi.advanceTimersByTime(1);
      expect(client.state).toBe('reconnecting');
      vi.advanceTimersByTime(10);
    }
  });
});

it("a heartbeat moves a quiet client's position past others' traffic", async () => {
  fakeClock();
  const { server } = await serve(events);
  const raw = await rawV1(server.url);
  server.broadcast({ n: 1 }, { topic: 'other' });
  await nextTurn();
  vi.advanceTimersByTime(15_000);
  await until(() => raw.frames('at').length);
  expect(raw.frames('at')).toEqual([{ t: 'at', seq: 1 }]);
});
