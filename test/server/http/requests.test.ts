import { once } from 'node:events';
import { connect as connectTcp } from 'node:net';
import { concat, EMPTY, NEVER, Observable, of, Subject, throwError } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import * as z from 'zod';
import { ActorwireError, defineChannel, ServiceBuilder } from 'actorwire';
import type { Peer, RequestHandlers, StatusWsOptions } from 'actorwire/node';
import { codes, fakeClock, join, record, serve, until } from '../../support/channel.js';
import { caller, EVENTS, failed } from './support.js';

const Rich = z.object({ at: z.date(), id: z.bigint(), tags: z.set(z.string()) });
const requests = {
  echo: { input: Rich, output: Rich },
  nothing: { input: z.void(), output: z.void() },
  nullable: { input: z.void(), output: z.null() },
  'a/b ü': { input: z.string(), output: z.string() },
  pay: { input: z.unknown(), output: z.string(), idempotent: true },
  refund: { input: z.unknown(), output: z.string(), idempotent: true },
  work: {
    input: z.unknown(),
    output: z.unknown(),
    errors: { SOLD_OUT: z.object({ back: z.date() }), GONE: z.void() },
  },
};
const shop = defineChannel({ toClient: z.string(), requests });

type Options = StatusWsOptions<z.ZodString, typeof requests, string>;
type Work = Extract<RequestHandlers<typeof requests, Peer>['work'], (...args: never) => unknown>;

async function open(work: Work = () => 'done', options: Options = {}) {
  const served = await serve<z.ZodString, z.core.$ZodNever, typeof requests, string>(shop, {
    http: true,
    requests: {
      echo: (input) => ({ ...input, id: input.id + 1n }),
      nothing: () => {},
      nullable: () => null,
      'a/b ü': (text) => text,
      pay: (_, { requestId }) => requestId,
      refund: (_, { requestId }) => requestId,
      work,
    },
    ...options,
  });
  return { ...served, ...caller(served.server.url, 'ann') };
}

const byToken: Options = {
  authenticate: ({ token }) => (token === 'nobody' ? undefined : token),
  identityKey: (name) => name,
};

/** A handler that never answers, with the signal of each of its calls. */
function stuck() {
  const signals: AbortSignal[] = [];
  const work: Work = (_, { signal }) => new Promise(() => signals.push(signal));
  return { signals, work };
}

describe('a request by plain HTTP', () => {
  it('takes and gives the JSON form', async () => {
    const { post, start } = await open();
    const input = { at: '2026-03-04T05:06:07.000Z', id: '9007199254740993', tags: ['a'] };
    const body = { ...input, id: '9007199254740994' };
    expect(await post('echo', input)).toEqual({ status: 200, body });
    expect(await post('nothing')).toEqual({ status: 204, body: '' });
    expect(await post('nullable', null)).toEqual({ status: 200, body: null });
    const text = await start(encodeURIComponent('a/b ü'), '<b>');
    expect(await text.text()).toBe('"<b>"');
    expect(Object.fromEntries(text.headers)).toMatchObject({
      'content-type': 'application/json',
      'cache-control': 'no-store',
      'x-content-type-options': 'nosniff',
    });
  });

  it('is not served unless http is given', async () => {
    const work = vi.fn();
    const { post } = await open(work, { http: undefined });
    expect((await post('work', 1)).status).toBe(426);
    expect(work).not.toHaveBeenCalled();
  });

  it('is refused with a status that names the cause', async () => {
    const work = vi.fn();
    const { post, call, send, server, errors } = await open(work, {
      maxMessageSize: 200,
      maxDepth: 3,
    });
    const raw = (body: BodyInit, type = 'application/json') =>
      call('requests/work', {
        method: 'POST',
        body,
        headers: { 'content-type': type },
        duplex: 'half',
      } as never);

    expect(await post('echo', { at: 1, id: '1', tags: [] })).toMatchObject({
      status: 400,
      body: { code: 'INVALID', issues: [{ path: ['at'] }] },
    });
    expect(await raw('{')).toEqual(failed(400, 'INVALID', /must be JSON/));
    expect(await raw(Uint8Array.of(0x22, 0xff, 0x22))).toEqual(failed(400, 'INVALID', /UTF-8/));
    expect(await raw('1', 'text/plain')).toEqual(failed(400, 'INVALID', /content-type/));
    expect(await raw('', 'text/plain')).toEqual(failed(400, 'INVALID', /content-type/));
    expect(await post('work', [[[[1]]]])).toEqual(failed(400, 'INVALID', /maxDepth/));
    expect(await post('work', 'x'.repeat(200))).toEqual(failed(413, 'TOO_LARGE', /200 bytes/));
    expect(await raw(new Blob(['1'.repeat(999)]).stream())).toEqual(failed(413, 'TOO_LARGE'));
    for (const name of ['other', 'constructor', '%E0']) {
      expect(await post(name, 1)).toEqual(failed(404, 'INVALID', /has no request/));
    }
    expect(server.stats().refusals.invalid).toBe(11);
    expect(errors).toHaveLength(11);
    expect(await call('elsewhere')).toEqual(failed(404, 'INVALID', /no such route/));
    const wrongMethod = await send('requests/work');
    expect([wrongMethod.status, wrongMethod.headers.get('allow')]).toEqual([405, 'POST, OPTIONS']);
    expect(work).not.toHaveBeenCalled();
  });

  it("tells only what it may of a handler's error", async () => {
    const thrown: Record<string, Error> = {
      plain: new Error('secret'),
      unlisted: new ActorwireError('RUDE', 'No.', { data: 'secret' }),
      hidden: new ActorwireError('UNAVAILABLE', 'secret', { expose: false }),
      busy: new ActorwireError('OVERLOADED', 'secret', { expose: false }),
      late: new ActorwireError('TIMEOUT', 'Late.'),
      denied: new ActorwireError('UNAUTHORIZED', 'Not you.'),
      misfit: new ActorwireError('SOLD_OUT', 'secret', { data: 'secret' }),
    };
    const { post, errors, server } = await open((name, { error }) => {
      if (name === 'sold') throw error('SOLD_OUT', { back: new Date(0) }, 'Sold out.');
      throw thrown[name as string] ?? error('GONE');
    });
    const data = { back: '1970-01-01T00:00:00.000Z' };
    const names = ['sold', 'gone', ...Object.keys(thrown)];
    const answers = [];
    for (const name of names) answers.push(await post('work', name));
    expect(answers).toEqual([
      { status: 422, body: { code: 'SOLD_OUT', message: 'Sold out.', data } },
      { status: 422, body: { code: 'GONE', message: 'GONE', data: null } },
      failed(500, 'FAILED'),
      failed(500, 'RUDE', 'No.'),
      failed(503, 'UNAVAILABLE'),
      failed(503, 'OVERLOADED'),
      failed(504, 'TIMEOUT', 'Late.'),
      failed(401, 'UNAUTHORIZED', 'Not you.'),
      failed(500, 'FAILED'),
    ]);
    expect(JSON.stringify(answers)).not.toContain('secret');
    expect(errors).toHaveLength(3);
    expect(errors[0]).toMatchObject({
      request: 'work',
      peerId: expect.any(String),
      cause: thrown.plain,
    });
    expect(server.stats().refusals.overloaded).toBe(1);
  });

  it('shares the middleware with requests by socket', async () => {
    const { signals, work } = stuck();
    const middleware = new ServiceBuilder().loadShed().concurrencyLimit(1);
    const { post, server } = await open(work, { middleware } as Options);
    const { client } = await join(server.url, shop);
    const running = client.request('work', 1).subscribe();
    await until(() => signals.length);
    expect(await post('nothing')).toEqual(failed(503, 'OVERLOADED'));
    running.unsubscribe();
    await until(() => signals[0]!.aborted);
    expect((await post('nothing')).status).toBe(204);
  });

  it('has a peer that is in no presence, and leaves no session', async () => {
    const peers: Peer[] = [];
    const { post, server, peerEvents } = await open((_, { peer }) => {
      peers.push(peer);
      const { queues, peers: listed } = server.stats();
      return [
        peer.identity,
        peer.protocol,
        peer.isConnected,
        peer.send('hi'),
        queues.requests,
        listed,
      ];
    }, byToken);
    const present = record(server.presence());
    expect((await post('work', 1)).body).toEqual(['ann', 'http', true, false, 1, []]);
    await post('work', 1);
    expect(peers[0]!.id).not.toBe(peers[1]!.id);
    expect(peers[0]!.isConnected).toBe(false);
    expect([present, peerEvents, server.peers]).toEqual([[[]], [], []]);
    expect(server.stats()).toMatchObject({ connected: 0, away: 0, queues: { requests: 0 } });
  });

  it('is cancelled when its caller hangs up', async () => {
    const { signals, work } = stuck();
    const { post, server, errors } = await open(work, { maxRequests: 1, maxConnections: 1 });
    const hangUp = new AbortController();
    post('work', 1, {}, hangUp.signal).catch(() => {});
    await until(() => signals.length);
    hangUp.abort();
    await until(() => signals[0]!.aborted);
    expect(server.stats().queues.requests).toBe(0);
    expect((await post('nothing')).status).toBe(204);
    expect(errors).toEqual([]);
  });

  it('keeps nothing of pipelined requests whose caller hangs up', async () => {
    const { signals, work } = stuck();
    const { post, server } = await open(work, { maxConnections: 1 });
    const socket = connectTcp(Number(new URL(server.url).port), '127.0.0.1');
    const text = (name: string) =>
      `POST /requests/${name} HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\nContent-Length: 0\r\n\r\n`;
    socket.write(['nothing', 'work', 'work'].map(text).join(''));
    expect(String(await once(socket, 'data'))).toMatch(/^HTTP\/1.1 204/);
    await until(() => signals.length);
    socket.destroy();
    await until(() => signals[0]!.aborted);
    expect((await post('nothing')).status).toBe(204);
    expect(signals).toHaveLength(1);
  });

  it('counts against maxRequests with the others of its user, and against maxConnections', async () => {
    const { signals, work } = stuck();
    const { post, server } = await open(work, { ...byToken, maxRequests: 1, maxConnections: 2 });
    void post('work', 1);
    await until(() => signals.length === 1);
    expect(await post('nothing')).toEqual(failed(503, 'OVERLOADED', /maxRequests/));
    void caller(server.url, 'bob').post('work', 1);
    await until(() => signals.length === 2);
    const third = await caller(server.url, 'cy').post('nothing');
    expect(third).toEqual(failed(503, 'OVERLOADED', /maxConnections/));
    expect(server.stats().refusals).toMatchObject({ maxRequests: 1, maxConnections: 1 });
  });

  it('is answered when the server closes', async () => {
    const { signals, work } = stuck();
    let waiting = 0;
    const { post, server } = await open(work, {
      closeTimeout: 60_000,
      authenticate: ({ token }) => (token === 'slow' ? new Promise(() => waiting++) : token),
    });
    const answers = Promise.all([post('work', 1), caller(server.url, 'slow').post('work', 1)]);
    await until(() => signals.length && waiting);
    await server.close();
    expect(await answers).toEqual([failed(500, 'OUTCOME_UNKNOWN'), failed(503, 'UNAVAILABLE')]);
    expect(signals[0]!.aborted).toBe(true);
  });
});

describe('access by plain HTTP', () => {
  it('is up to authenticate, on every route', async () => {
    const { server, errors } = await open(undefined, {
      authenticate: ({ token, request, expireAt }) => {
        if (token === 'down') throw new ActorwireError('UNAVAILABLE', 'secret', { expose: false });
        if (token === 'old') expireAt(1);
        return token === 'nobody' ? undefined : (token ?? request.headers.cookie);
      },
    });
    const as = (token?: string) => caller(server.url, token);
    expect((await as().post('work', 1, { cookie: 'a=1' })).status).toBe(200);
    expect((await as().post('work', 1, { authorization: 'bearer  x' })).status).toBe(200);
    expect((await as().start('work', 1)).headers.get('www-authenticate')).toBe('Bearer');
    for (const answer of [
      as('nobody').post('unknown'),
      as().get('unknown'),
      as().call('openapi.json'),
    ]) {
      expect(await answer).toEqual(failed(401, 'UNAUTHORIZED', 'Access was denied.'));
    }
    expect(await as('old').post('work', 1)).toEqual(failed(401, 'UNAUTHORIZED', /expired/));
    expect(await as('down').post('work', 1)).toEqual(
      failed(503, 'UNAVAILABLE', 'Try again later.'),
    );
    expect([server.stats().refusals.authenticate, errors.length]).toEqual([6, 6]);
  });

  it('is 504 if authenticate does not answer', async () => {
    const authenticate = () => new Promise<string>(() => {});
    const { post, server, errors } = await open(undefined, { authenticate, handshakeTimeout: 5 });
    expect(await post('work', 1)).toEqual(failed(504, 'TIMEOUT'));
    expect([codes(errors), server.stats().refusals.handshakeTimeout]).toEqual([['TIMEOUT'], 1]);
  });

  it("ends with revoke, for that user's calls alone", async () => {
    const values = new Subject<number>();
    const { signals, work } = stuck();
    const { post, start, server } = await open(
      (input, context) => (input ? values : work(input, context)),
      byToken,
    );
    const single = post('work', 0);
    const ann = await start('work', 1, EVENTS);
    const bob = await caller(server.url, 'bob').start('work', 1, EVENTS);
    await until(() => signals.length);
    await server.revoke('ann');
    values.next(1);
    values.complete();
    expect(await single).toEqual(failed(401, 'UNAUTHORIZED', /revoked. The handler may have run/));
    expect(signals[0]!.aborted).toBe(true);
    expect(await ann.text()).toMatch(/^event: error\ndata: {"code":"UNAUTHORIZED".*}\n\n$/);
    expect(await bob.text()).toBe('data: 1\n\n');
  });

  it('is not given on rights that authenticate read before a revoke', async () => {
    const work = vi.fn();
    const authenticate = () => server.revoke('ann').then(() => 'ann');
    const opened = await open(work, { ...byToken, authenticate });
    const server: { revoke(key: string): Promise<void> } = opened.server;
    expect(await opened.post('work', 1)).toEqual(failed(503, 'UNAVAILABLE', /Access changed/));
    expect(work).not.toHaveBeenCalled();
  });

  it('ends with peer.close()', async () => {
    const { post } = await open((_, { peer }) => peer.close('Go away.'));
    expect(await post('work', 1)).toEqual(failed(401, 'UNAUTHORIZED', /^Go away\./));
  });

  it('ends a stream when it expires, and lets a single answer finish', async () => {
    fakeClock();
    const values = new Subject<number>();
    let answer: ((value: string) => void) | undefined;
    const { start, post } = await open(
      (isStream) => (isStream ? values : new Promise((resolve) => (answer = resolve))),
      { authenticate: ({ expireAt }) => (expireAt(Date.now() + 1000), 'ann') },
    );
    const single = post('work', false);
    const stream = await start('work', true, EVENTS);
    await until(() => answer);
    vi.advanceTimersByTime(1000);
    answer!('late');
    expect(await stream.text()).toMatch(/^event: error\ndata: .*Access has expired/);
    expect(values.observed).toBe(false);
    expect(await single).toEqual({ status: 200, body: 'late' });
  });
});

describe('CORS', () => {
  const origins = ['https://app.example'];

  it('lets an allowed page send its token and its cookies, and read errors too', async () => {
    const { send, start } = await open(undefined, { origins, ...byToken });
    const origin = { origin: 'https://app.example', 'sec-fetch-site': 'cross-site' };
    const allowed = {
      'access-control-allow-origin': 'https://app.example',
      'access-control-allow-credentials': 'true',
      'cache-control': 'no-store',
    };
    const asked = {
      'access-control-request-headers': 'authorization,content-type',
      authorization: '',
    };
    const preflight = await send('requests/work', {
      method: 'OPTIONS',
      headers: { ...origin, ...asked },
    });
    expect(preflight.status).toBe(204);
    expect(Object.fromEntries(preflight.headers)).toMatchObject({
      ...allowed,
      'access-control-allow-methods': 'POST',
      'access-control-allow-headers': 'authorization,content-type',
    });
    for (const name of ['work', 'unknown']) {
      expect(Object.fromEntries((await start(name, 1, origin)).headers)).toMatchObject(allowed);
    }
  });

  it('refuses every other site before authenticate is asked', async () => {
    const authenticate = vi.fn(() => 'ann');
    const { send, start, server } = await open(undefined, { origins, authenticate });
    const foreign = { origin: 'https://other.example' };
    for (const response of [
      await start('work', 1, foreign),
      await start('work', 1, { origin: 'null' }),
      await send('requests/work', { method: 'OPTIONS', headers: foreign }),
      await send('streams/any', { headers: { 'sec-fetch-site': 'cross-site' } }),
    ]) {
      expect(response.status).toBe(403);
      expect(response.headers.has('access-control-allow-origin')).toBe(false);
    }
    expect(authenticate).not.toHaveBeenCalled();
    expect(server.stats().refusals.origin).toBe(4);
  });
});

describe('Idempotency-Key', () => {
  const key = (text: string) => ({ 'idempotency-key': text });

  it('makes one requestId on every node, for each user, name and key', async () => {
    const [one, two] = [await open(undefined, byToken), await open(undefined, byToken)];
    const first = await one.post('pay', 1, key('k'));
    expect(await two.post('pay', 1, key('k'))).toEqual(first);
    expect(await two.post('pay', 1, key('"k"'))).toEqual(first);
    const others = await Promise.all([
      one.post('pay', 1, key('l')),
      one.post('refund', 1, key('k')),
      caller(one.server.url, 'bob').post('pay', 1, key('k')),
      ...[one, one, two].map(({ post }) => post('pay', 1)),
    ]);
    expect(others.map(({ status }) => status)).toEqual(Array(6).fill(200));
    expect(new Set([first, ...others].map(({ body }) => body)).size).toBe(7);
  });

  it('is refused where it would promise too much', async () => {
    const known = await open(undefined, byToken);
    expect(await known.post('work', 1, key('k'))).toEqual(failed(400, 'INVALID', /idempotent/));
    for (const text of ['', 'k'.repeat(256)]) {
      expect(await known.post('pay', 1, key(text))).toEqual(failed(400, 'INVALID', /1 to 255/));
    }
    const anonymous = await open();
    expect(await anonymous.post('pay', 1, key('k'))).toEqual(failed(400, 'INVALID', /UUID/));
    const uuid = key('0b0e7c0a-6f0e-4d0c-9d58-3c1f6f3f6a11');
    const answer = await anonymous.post('pay', 1, uuid);
    expect([answer.status, await anonymous.post('pay', 1, uuid)]).toEqual([200, answer]);
  });
});

describe('a streamed answer by plain HTTP', () => {
  const rude = throwError(() => new ActorwireError('GONE', 'Gone.'));
  const answers: Record<string, () => unknown> = {
    three: () => of('a\nb', 2, { n: 3 }),
    generated: async function* () {
      yield 1;
    },
    single: async () => 1,
    none: () => EMPTY,
    broken: () => concat(of(1), rude),
    refused: () => rude,
  };
  const gone = { code: 'GONE', message: 'Gone.', data: null };

  it.each([
    [
      'three',
      200,
      'data: "a\\nb"\n\ndata: 2\n\ndata: {"n":3}\n\n',
      { status: 200, body: { n: 3 } },
    ],
    ['generated', 200, 'data: 1\n\n', { status: 200, body: 1 }],
    ['single', 200, 1, { status: 200, body: 1 }],
    ['none', 200, '', { status: 204, body: '' }],
    [
      'broken',
      200,
      `data: 1\n\nevent: error\ndata: ${JSON.stringify(gone)}\n\n`,
      { status: 422, body: gone },
    ],
    ['refused', 422, gone, { status: 422, body: gone }],
  ])(
    'is events if they are accepted, and else its last value: %s',
    async (name, status, body, last) => {
      for (const middleware of [undefined, new ServiceBuilder().concurrencyLimit(5)]) {
        const { post } = await open(answers[name], { middleware } as Options);
        expect(await post('work', 1, EVENTS)).toEqual({ status, body });
        expect(await post('work', 1)).toEqual(last);
      }
    },
  );

  it('begins while it is silent, keeps proxies awake, and stops at a hang-up', async () => {
    const values = new Subject<number>();
    const { start } = await open(() => values, { heartbeat: 5 });
    const response = await start('work', 1, EVENTS);
    expect(Object.fromEntries(response.headers)).toMatchObject({
      'content-type': 'text/event-stream',
      'cache-control': 'no-store, no-transform',
      'x-accel-buffering': 'no',
    });
    const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
    expect((await reader.read()).value).toMatch(/^:\n\n/);
    await reader.cancel();
    await until(() => !values.observed);
  });

  it('is 504 if its last value does not come within requestTimeout', async () => {
    const { post, server } = await open(() => concat(of(1), NEVER), { requestTimeout: 5 });
    expect(await post('work', 1)).toEqual(failed(504, 'TIMEOUT', /text\/event-stream/));
    expect(server.stats().queues.requests).toBe(0);
  });

  it('pauses for a caller that does not read, and cuts that caller in the end', async () => {
    let count = 0;
    let hasStopped = false;
    const { start } = await open(
      async function* () {
        try {
          for (; ; count++) yield 'x'.repeat(100_000);
        } finally {
          hasStopped = true;
        }
      },
      { heartbeat: 50 },
    );
    const response = await start('work', 1, EVENTS);
    await until(() => hasStopped);
    expect(count).toBeLessThan(500);
    await expect(response.text()).rejects.toThrow();
  });

  it('ends with OVERLOADED if it cannot pause, and runs too far ahead', async () => {
    const flood = new Observable((sink) => {
      while (!sink.closed) sink.next('x'.repeat(10_000));
    });
    const { post } = await open(() => flood, { maxReplyBytes: 500_000 });
    expect((await post('work', 1, EVENTS)).body).toMatch(
      /event: error\ndata: {"code":"OVERLOADED".*\n\n$/,
    );
  });
});
