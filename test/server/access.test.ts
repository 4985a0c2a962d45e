import { describe, expect, expectTypeOf, it, vi } from 'vitest';
import { ActorwireError } from 'actorwire';
import {
  bareSocket,
  codes,
  dial,
  events,
  fakeClock,
  isOverHttp,
  join,
  nextTurn,
  numbers,
  proxyTo,
  rawV1,
  record,
  serve,
  states,
  until,
} from '../support/channel.js';

describe('authenticate', () => {
  it('gives a typed identity from a token that is fetched on every connect and is not in the URL', async () => {
    const seen: (string | undefined)[] = [];
    const { server } = await serve(events, {
      authenticate: async ({ token, request }) => {
        seen.push(token, request.url);
        return { user: 'ann' };
      },
    });
    const proxy = await proxyTo(server.url);
    let issued = 0;
    await join(proxy.url, events, { token: async () => `token${++issued}` });
    proxy.cut();
    await until(() => seen.length === 4 && server.peers.length);

    expectTypeOf(server.peers[0]!.identity).toEqualTypeOf<{ user: string }>();
    expect(server.peers[0]!.identity).toEqual({ user: 'ann' });
    const path = isOverHttp ? '/fallback/open' : '/';
    expect(seen).toEqual(['token1', path, 'token2', path]);
  });

  it('decides on a plain peer by its request, and refuses with 401', async () => {
    const { server, errors } = await serve(events, {
      authenticate: ({ request }) => request.headers.cookie,
    });
    await bareSocket(server.url, [], { headers: { cookie: 'ann' } });
    const { client, reaches } = dial(server.url, events, { protocol: 'plain' });

    await reaches('closed');
    expect(client.closeReason).toMatchObject({
      code: 'UNAUTHORIZED',
      message: expect.stringContaining('401'),
    });
    expect(server.peers.map(({ identity }) => identity)).toEqual(['ann']);
    expect(codes(errors)).toEqual(['UNAUTHORIZED']);
  });

  it.each([
    ['undefined', () => undefined, 'Access was denied.'],
    ['false', () => false as const, 'Access was denied.'],
    ['an inner error', () => Promise.reject(new Error('hunter2')), 'Access was denied.'],
    [
      'an error for the client',
      () => Promise.reject(new ActorwireError('BANNED', 'Banned.')),
      'Banned.',
    ],
  ])('denies for good by %s', async (_name, authenticate, reason) => {
    const hook = vi.fn<() => Promise<never> | false | undefined>(authenticate);
    const { server } = await serve(events, { authenticate: hook });
    const { client, errors, states: seen } = dial(server.url, events);

    await expect(client.send({ n: 1 })).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
    expect(seen).toEqual(['connecting', 'closed']);
    expect(errors[0]).toMatchObject({
      code: 'UNAUTHORIZED',
      message: `The connection closed: ${reason} (4401)`,
    });
    expect(hook).toHaveBeenCalledOnce();
  });

  it('is tried again when it is overloaded, and so is a token function that throws', async () => {
    const authenticate = vi
      .fn(async () => 'ann')
      .mockRejectedValueOnce(new ActorwireError('OVERLOADED', 'Busy.'));
    const token = vi.fn(async () => 't').mockRejectedValueOnce(new Error('offline'));
    const { server } = await serve(events, { authenticate });
    const { errors } = await join(server.url, events, { token });

    expect(token).toHaveBeenCalledTimes(3);
    expect(codes(errors)).toContain('FAILED');
  });

  it('lets nothing be sent or handled before it passes', async () => {
    const { server, peerEvents } = await serve(states, {
      authenticate: () => new Promise<string>(() => {}),
    });
    const received = record(server.received$);
    server.broadcast({ name: 'secret', n: 1 });
    const { socket, closed, parsed } = await bareSocket(server.url, ['actorwire.v1']);
    socket.send('{"t":"hello"}');
    server.broadcast({ name: 'secret', n: 2 });
    socket.send('{"t":"send","id":1,"d":{"n":1}}');

    expect((await closed).code).toBe(4400);
    expect(parsed()).toMatchObject([{ t: 'greeting', protocol: 'actorwire.v1' }]);
    expect([received, peerEvents]).toEqual([[], []]);
  });

  it('has handshakeTimeout to finish, in either dialect', async () => {
    fakeClock();
    const authenticate = vi.fn(() => new Promise<string>(() => {}));
    const { server, errors } = await serve(events, { authenticate });
    const silent = await bareSocket(server.url, ['actorwire.v1']);
    const plain = bareSocket(server.url).catch(String);
    await until(() => authenticate.mock.calls.length);
    vi.advanceTimersByTime(10_000);

    expect(await plain).toContain('503');
    expect((await silent.closed).code).toBe(1013);
    expect(codes(errors)).toEqual(['TIMEOUT', 'TIMEOUT']);
  });
});

describe('a token that expires', () => {
  const issue = (user = 'ann') => `${user} ${Date.now() + 4000}`;
  const listen = () =>
    serve(events, {
      authenticate: ({ token, request, expireAt }) => {
        const [user, expiry] = (token ?? request.headers.authorization ?? '').split(' ');
        expireAt(Number(expiry));
        return { user, expiry: Number(expiry) };
      },
      identityKey: ({ user }) => user ?? '',
    });

  it('is renewed with no gap and no reconnect', async () => {
    fakeClock();
    const { server } = await listen();
    const { messages, states: seen } = await join(server.url, events, { token: () => issue() });
    for (const n of [1, 2, 3, 4]) {
      vi.advanceTimersByTime(2000);
      server.broadcast({ n });
      await until(() => server.peers[0]?.identity.expiry === Date.now() + 4000);
    }

    expect(numbers(messages)).toEqual([1, 2, 3, 4]);
    expect(seen).toEqual(['connecting', 'open']);
  });

  it('shows its new identity in presence', async () => {
    fakeClock();
    const { server } = await listen();
    await join(server.url, events, { token: () => issue() });
    const present = record(server.presence());
    vi.advanceTimersByTime(2000);
    await until(() => server.peers[0]?.identity.expiry === Date.now() + 4000);
    await until(() => present.at(-1)?.[0]?.identity.expiry === Date.now() + 4000);
    expect(present.at(-1)).toHaveLength(1);
  });

  it('stops delivery at its date, though the timer has not fired, as after sleep', async () => {
    fakeClock();
    const { server } = await listen();
    const raw = await rawV1(server.url, { token: issue() });
    vi.setSystemTime(Date.now() + 5000);
    server.broadcast({ n: 1 });
    expect([(await raw.closed).code, raw.frames('msg')]).toEqual([4440, []]);
  });

  it('stops delivery when it is not renewed, in either dialect', async () => {
    fakeClock();
    const { server } = await listen();
    const raw = await rawV1(server.url, { token: issue() });
    const plain = await bareSocket(server.url, [], { headers: { authorization: issue() } });
    vi.advanceTimersByTime(3999);
    server.broadcast({ n: 1 });
    await nextTurn();
    vi.advanceTimersByTime(1);
    server.broadcast({ n: 2 });

    expect([(await raw.closed).code, (await plain.closed).code]).toEqual([4440, 4440]);
    expect(raw.frames('msg')).toMatchObject([{ d: { n: 1 } }]);
    expect(plain.parsed()).toEqual([{ n: 1 }]);
  });

  it.each([
    ['another identity', () => issue('bob'), 'identityKey'],
    ['no time at all', () => 'ann soon', 'expired'],
  ])('cannot be renewed with %s', async (_name, renewed, reason) => {
    fakeClock();
    const { server } = await listen();
    const { client, reaches } = await join(server.url, events, {
      token: vi.fn(renewed).mockReturnValueOnce(issue()),
    });
    vi.advanceTimersByTime(2000);

    await reaches('closed');
    expect(client.closeReason).toMatchObject({
      code: 'UNAUTHORIZED',
      message: expect.stringContaining(reason),
    });
  });
});

describe('a resume token', () => {
  async function annIsAway() {
    const { server } = await serve(events, {
      authenticate: ({ token }) => ({ roles: new Set([token]) }),
    });
    const ann = await rawV1(server.url, { token: 'ann' });
    const peer = server.peers[0]!;
    ann.socket.terminate();
    await until(() => !peer.isConnected);
    peer.send({ n: 1 });
    const { session, epoch, seq } = ann.welcome;
    const resume = async (token: string, ticket: string = session) => {
      const raw = await rawV1(server.url, {
        token,
        resume: { session: ticket, epoch, seq, replies: 0, requests: [] },
      });
      server.broadcast({ n: 2 });
      await until(() => raw.frames('msg').at(-1)?.d.n === 2);
      return {
        resumed: raw.welcome.resumed,
        got: raw.frames('msg').map(({ d }) => d.n),
        gap: raw.welcome.gap,
      };
    };
    return { session: session as string, peer, resume };
  }

  it('works only for the same identity, and survives a thief', async () => {
    const { resume } = await annIsAway();
    expect(await resume('eve')).toEqual({ resumed: false, got: [2], gap: 'expired' });
    expect(await resume('ann')).toMatchObject({
      resumed: true,
      got: expect.arrayContaining([1]),
      gap: undefined,
    });
  });

  it("cannot be made from the peer's public id", async () => {
    const { resume, peer, session } = await annIsAway();
    const forged = `${'A'.repeat(24)}.${session.split('.')[1]}.${peer.id}`;
    expect(await resume('ann', forged)).toEqual({ resumed: false, got: [2], gap: 'expired' });
  });
});

describe('a page', () => {
  it.each([
    ['http://localhost:5173', undefined, undefined],
    ['https://app.test', 'app.test:8443', undefined],
    ['https://app.test', undefined, ['https://app.test']],
    ['https://app.test', undefined, (origin: string) => origin.endsWith('.test')],
  ])('from %s is let in with host %s and origins %s', async (origin, host, origins) => {
    const { server } = await serve(events, { origins });
    await bareSocket(server.url, [], { origin, headers: host ? { host } : {} });
    expect(server.peers).toHaveLength(1);
  });

  it.each([
    ['https://evil.test', undefined],
    ['http://127.0.0.1.evil.test', undefined],
    ['null', undefined],
    ['http://localhost', ['https://app.test']],
  ])('from %s is refused with origins %s, naming the option', async (origin, origins) => {
    const { server, errors, peerEvents } = await serve(events, { origins });
    await expect(bareSocket(server.url, [], { origin })).rejects.toThrow('403');
    const v1 = await bareSocket(server.url, ['actorwire.v1'], { origin });
    v1.socket.send('{"t":"hello"}');

    expect(await v1.closed).toEqual({
      code: 4401,
      reason: expect.stringContaining('"origins" option'),
    });
    expect(errors[0]).toMatchObject({
      code: 'UNAUTHORIZED',
      message: expect.stringContaining('"origins" option'),
    });
    expect([v1.texts, peerEvents]).toEqual([[], []]);
  });
});

it('an identity that shows nothing to compare asks for identityKey', async () => {
  class User {
    readonly #name = 'ann';
    get name() {
      return this.#name;
    }
  }
  const { server } = await serve(events, { authenticate: () => new User() });
  const { client, reaches } = dial(server.url, events);
  await reaches('closed');
  expect(client.closeReason?.message).toContain('identityKey');
});
