import { concat, EMPTY, NEVER, of, Subject, throwError } from 'rxjs';
import { describe, expect, expectTypeOf, it, vi } from 'vitest';
import * as z from 'zod';
import * as mini from 'zod/mini';
import { ActorwireError, ServiceBuilder, serviceFn } from 'actorwire';
import { fetchHandler, type FetchHandlerOptions } from 'actorwire/http';
import { MockService } from 'actorwire/testing';

const get = (query = '', init?: RequestInit) => new Request(`http://localhost/${query}`, init);
const post = (body: BodyInit, type = 'application/json') =>
  get('', { method: 'POST', body, headers: { 'content-type': type }, ...{ duplex: 'half' } });
const answering = (handler: () => unknown, options: FetchHandlerOptions = {}) =>
  fetchHandler(options, handler)(get());
const secret = new Error('password=hunter2');

describe('input', () => {
  const handler = fetchHandler(
    {
      params: z.object({ id: z.coerce.number() }),
      query: z.object({ page: z.coerce.number().default(1) }),
      headers: z.object({ 'x-user': z.string() }),
      body: mini.object({ name: mini.string() }),
      state: { region: 'eu' },
    },
    ({ params, query, headers, body, state, request }) => {
      expectTypeOf([params.id, query.page]).toEqualTypeOf<number[]>();
      expectTypeOf([headers['x-user'], body.name, state.region]).toEqualTypeOf<string[]>();
      return { params, query, headers, body, state, method: request.method };
    },
  );
  const send = ({ id = '7', query = '', user = 'X-User', body = '{"name":"a"}' }) =>
    handler(
      get(query, {
        method: 'PUT',
        body,
        headers: { [user]: 'ada', 'content-type': 'application/json' },
      }),
      { params: { id } },
    );

  it('is parsed part by part', async () => {
    expect(await (await send({ query: '?page=2' })).json()).toEqual({
      params: { id: 7 },
      query: { page: 2 },
      headers: { 'x-user': 'ada' },
      body: { name: 'a' },
      state: { region: 'eu' },
      method: 'PUT',
    });
  });

  it.each([
    [{ id: 'x' }, 'path parameters', 'id'],
    [{ query: '?page=x' }, 'query', 'page'],
    [{ user: 'x-other' }, 'headers', 'x-user'],
    [{ body: '{"name":1}' }, 'body', 'name'],
  ])('%o gets 400, naming the field', async (change, part, field) => {
    const response = await send(change);
    expect(response.status).toBe(400);
    expect(await response.json()).toMatchObject({
      code: 'INVALID',
      message: expect.stringContaining(`Invalid ${part}: ${field}:`),
      issues: [{ path: [field] }],
    });
  });

  it('has only the parts that have a schema, also for a service built in place', async () => {
    const inPlace = fetchHandler(
      { query: z.object({ a: z.string() }) },
      new ServiceBuilder().timeout(60_000).serviceFn((input) => {
        expectTypeOf(input).not.toHaveProperty('body');
        return input.query.a;
      }),
    );
    expect(await (await inPlace(get('?a=b'))).text()).toBe('b');
    const needsBody = serviceFn((input: { body: string }) => input.body);
    // @ts-expect-error No schema gives it one.
    fetchHandler({}, needsBody);
  });

  it('gives an array for a repeated name, or where the schema has one', async () => {
    const query = z.looseObject({ tag: z.array(z.string()).optional() });
    const response = await fetchHandler(
      { query },
      (input) => input.query,
    )(get('?tag=a&x=1&x=2&constructor=c'));
    expect(await response.text()).toBe('{"tag":["a"],"x":["1","2"],"constructor":"c"}');
  });
});

describe('a body', () => {
  const echo = fetchHandler({ body: z.string().optional(), maxBodyBytes: 10 }, ({ body }) => body);

  it.each([
    ['at the limit', post('"12345678"'), 200],
    ['past the limit, counted in bytes', post('"ééééé"'), 413],
    ['that is empty, where that is allowed', post(''), 204],
    ['that is not JSON', post('{'), 400],
    ['that is not UTF-8', post(new Uint8Array([34, 255, 34])), 400],
    ['of a type that a form can send', post('"a"', 'text/plain'), 400],
    ['of a JSON subtype', post('"a"', 'application/ld+json; charset=utf-8'), 200],
  ])('%s', async (_, request, status) => {
    expect((await echo(request)).status).toBe(status);
  });

  it('without end is read only up to the limit', async () => {
    let chunks = 0;
    const endless = new ReadableStream({
      pull: (out) => (chunks++, out.enqueue(new Uint8Array(4))),
    });
    expect((await echo(post(endless))).status).toBe(413);
    expect(chunks).toBeLessThan(6);
  });
});

describe('an answer', () => {
  it.each([
    ['<b>hi</b>', 200, 'text/plain; charset=utf-8', '<b>hi</b>'],
    [{ a: 1 }, 200, 'application/json', '{"a":1}'],
    [null, 200, 'application/json', 'null'],
    [new Uint8Array([104, 105]), 200, 'application/octet-stream', 'hi'],
    [undefined, 204, null, ''],
    [new Response('made', { status: 201, headers: { 'content-type': 'a/b' } }), 201, 'a/b', 'made'],
  ])('of %o is sent as what it is', async (value, status, type, text) => {
    const response = await answering(async () => value);
    expect([response.status, response.headers.get('content-type'), await response.text()]).toEqual([
      status,
      type,
      text,
    ]);
  });

  it('of one value is no stream, whatever layers it passed', async () => {
    const service = new ServiceBuilder()
      .retry()
      .andThen(async (n: number) => ({ n }))
      .mapReply((reply) => reply)
      .serviceFn(async () => 1);
    expect(await (await fetchHandler({}, service)(get())).text()).toBe('{"n":1}');
  });
});

describe('an error', () => {
  it.each([
    ['UNAUTHORIZED', 401],
    ['OVERLOADED', 503],
    ['MAILBOX_FULL', 503],
    ['UNAVAILABLE', 503],
    ['TIMEOUT', 504],
    ['OUT_OF_STOCK', 500],
  ])('%s that a handler exposes gets %d', async (code, status) => {
    const response = await answering(() => Promise.reject(new ActorwireError(code, 'Why.')));
    expect([response.status, await response.json()]).toEqual([status, { code, message: 'Why.' }]);
  });

  it('from loadShed is 503, and from timeout 504', async () => {
    const busy = new MockService().allow(0);
    const layers = new ServiceBuilder();
    expect((await fetchHandler({}, layers.loadShed().service(busy))(get())).status).toBe(503);
    expect((await fetchHandler({}, layers.timeout(1).service(busy))(get())).status).toBe(504);
  });

  it('from an open circuit is 503, without its cause', async () => {
    const onError = vi.fn();
    const service = new ServiceBuilder()
      .circuitBreaker({ maxFailures: 1 })
      .serviceFn(() => Promise.reject(secret));
    const handler = fetchHandler({ onError }, service);
    await handler(get());
    const response = await handler(get());
    expect([response.status, await response.json(), onError.mock.calls.length]).toEqual([
      503,
      { code: 'UNAVAILABLE', message: expect.not.stringContaining('hunter2') },
      1,
    ]);
  });

  it('that is a hidden UNAVAILABLE is 503, and is reported', async () => {
    const onError = vi.fn();
    const down = new ActorwireError('UNAVAILABLE', secret.message, { expose: false });
    const response = await answering(() => Promise.reject(down), { onError });
    expect([response.status, await response.text()]).toEqual([
      503,
      expect.not.stringContaining('hunter2'),
    ]);
    expect(onError).toHaveBeenCalledExactlyOnceWith(down, expect.any(Request));
  });

  it.each([
    ['a plain error', () => Promise.reject(secret)],
    [
      'an invalid response',
      () =>
        new ServiceBuilder()
          .validateResponse(z.int())
          .serviceFn(() => 'a')
          .call(0),
    ],
    ['a value that JSON cannot hold', () => ({ toJSON: () => JSON.parse('') })],
  ])('like %s is reported, and gets 500 with no detail', async (_, handler) => {
    const onError = vi.fn();
    const response = await answering(handler, { onError });
    expect([response.status, await response.json()]).toEqual([
      500,
      { code: 'FAILED', message: 'The server could not handle the request.' },
    ]);
    expect(onError).toHaveBeenCalledExactlyOnceWith(expect.any(Error), expect.any(Request));
  });
});

describe('a stream', () => {
  const eventsOf = async (handler: () => unknown, options?: FetchHandlerOptions) => {
    const response = await answering(handler, options);
    expect(response.headers.get('content-type')).toBe('text/event-stream');
    return response.text();
  };
  const viaService = (handler: () => unknown) => () => serviceFn(handler).call();

  it('goes out as events, in which text stays text', async () => {
    expect(await eventsOf(viaService(() => of({ a: 1 }, 'x\n\nevent: y\rid: z')))).toBe(
      'data: {"a":1}\n\ndata: x\ndata: \ndata: event: y\ndata: id: z\n\n',
    );
  });

  it('of one value or none is still a stream', async () => {
    async function* one() {
      yield 1;
    }
    expect(await eventsOf(viaService(one))).toBe('data: 1\n\n');
    expect(await eventsOf(async () => of(1))).toBe('data: 1\n\n');
    expect(await eventsOf(() => EMPTY)).toBe('');
  });

  it('can be asked for, or turned off', async () => {
    expect(await eventsOf(() => 1, { stream: true })).toBe('data: 1\n\n');
    expect(await (await answering(() => of(1, 2), { stream: false })).text()).toBe('2');
  });

  it('opens before its first value, and is cancelled with its body', async () => {
    const source = new Subject();
    const response = await answering(
      viaService(() => source),
      { stream: true },
    );
    expect(source.observed).toBe(true);
    await response.body!.cancel();
    expect(source.observed).toBe(false);
  });

  it('that is refused at once keeps its status', async () => {
    const shedding = new ServiceBuilder().loadShed().service(new MockService().allow(0));
    expect((await fetchHandler({ stream: true }, shedding)(get())).status).toBe(503);
  });

  it.each([throwError(() => secret), of(new Blob(), 2)])(
    'that fails midway ends with an error event',
    async (rest) => {
      const onError = vi.fn();
      expect(await eventsOf(() => concat(of(1), rest), { onError })).toBe(
        'data: 1\n\nevent: error\ndata: {"code":"FAILED","message":"The server could not handle the request."}\n\n',
      );
      expect(onError).toHaveBeenCalledOnce();
    },
  );

  it('ends when the client falls too far behind an Observable', async () => {
    const source = new Subject<string>();
    const response = await answering(() => source, { maxBufferedBytes: 100 });
    for (let i = 0; i < 100; i++) source.next('0123456789');
    expect(source.observed).toBe(false);
    expect(await response.text()).toMatch(/^(data: 0123456789\n\n){6}event: error\n.*OVERLOADED/);
  });

  it('is not left running by a HEAD request', async () => {
    const source = new Subject();
    await fetchHandler({}, () => source)(get('', { method: 'HEAD' }));
    expect(source.observed).toBe(false);
  });
});

it('does not call the handler for a client that has gone', async () => {
  const handler = vi.fn(() => NEVER);
  const response = await fetchHandler({}, handler)(get('', { signal: AbortSignal.abort() }));
  expect([response.status, handler.mock.calls]).toEqual([499, []]);
});

it('releases a Response that it holds when the client leaves', async () => {
  const [client, cancel] = [new AbortController(), vi.fn()];
  const mock = new MockService();
  const response = fetchHandler({ stream: false }, mock)(get('', { signal: client.signal }));
  (await mock.next()).emit(new Response(new ReadableStream({ cancel })));
  client.abort();
  expect([(await response).status, cancel.mock.calls.length]).toEqual([499, 1]);
});

it('logs the rejection of an async onError', async () => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  const down = new Error('down');
  const response = await answering(() => Promise.reject(secret), {
    onError: () => Promise.reject(down),
  });
  expect([response.status, log.mock.calls]).toEqual([500, [['actorwire:', down]]]);
  log.mockRestore();
});
