import { NEVER, Observable, Subject, firstValueFrom, from, range, retry, toArray } from 'rxjs';
import { describe, expect, expectTypeOf, it, vi } from 'vitest';
import * as z from 'zod';
import {
  Actor,
  ActorSystem,
  ActorwireError,
  ServiceBuilder,
  defineChannel,
  serviceFn,
  type Reply,
} from 'actorwire';
import { StatusWs, type StatusWsOptions } from 'actorwire/node';
import {
  codes,
  events,
  fakeClock,
  join,
  nextTurn,
  proxyTo,
  rawV1,
  record,
  serve,
  until,
  upTo,
} from '../support/channel.js';

const channel = defineChannel({
  ...events,
  requests: { run: { input: z.number(), output: z.number() } },
});
type Options = StatusWsOptions<typeof channel.toClient, NonNullable<typeof channel.requests>>;

async function setUp(run: NonNullable<Options['requests']>['run'], options: Options = {}) {
  const { server, errors } = await serve(channel, { ...options, requests: { run } });
  const proxy = await proxyTo(server.url);
  return { ...(await join(proxy.url, channel)), server, errors, proxy };
}

const never = () => new Promise<number>(() => {});

describe('a request is answered by', () => {
  it.each<[string, Parameters<typeof setUp>[0], number[]]>([
    ['a value', (n) => n + 1, [2]],
    ['a promise', async (n) => n + 1, [2]],
    ['an Observable', (n) => range(n, 3), [1, 2, 3]],
    ['an empty Observable', () => from([]), []],
    ['a promise of an Observable', async (n) => range(n, 2), [1, 2]],
    [
      'an async iterable',
      async function* (n) {
        yield* [n, 5];
      },
      [1, 5],
    ],
    ['a Service', serviceFn((n: number) => range(n, 2)), [1, 2]],
  ])('%s', async (_name, handler, expected) => {
    const { client } = await setUp(handler);
    expect(await firstValueFrom(client.request('run', 1).pipe(toArray()))).toEqual(expected);
  });

  it("an actor's message", async () => {
    class Counter extends Actor<Counter> {
      #count = 0;
      add(n: number) {
        return (this.#count += n);
      }
    }
    await using system = new ActorSystem();
    const { client } = await setUp(system.spawn(() => new Counter()).service('add'));
    const reply = client.request('run', 2);

    expect([await reply, await reply, await firstValueFrom(reply)]).toEqual([2, 2, 4]);
  });
});

it('types and converts both ways, and knows the peer', async () => {
  const typed = defineChannel({
    ...events,
    requests: {
      who: { input: z.void(), output: z.object({ name: z.string(), at: z.date() }) },
      double: { input: z.bigint(), output: z.bigint() },
      nothing: { input: z.object({}), output: z.void() },
    },
  });
  await using server = await StatusWs.listen(typed, {
    http: true,
    port: 0,
    authenticate: () => ({ name: 'ann' }),
    requests: {
      who: (_input, { peer }) => ({ name: peer.identity.name, at: new Date(1), secret: 1 }),
      double: (n) => n * 2n,
      nothing: () => {},
    },
  });
  const { client } = await join(server.url, typed);

  expectTypeOf(client.request('double', 2n)).toEqualTypeOf<Reply<bigint>>();
  expect(await client.request('who')).toEqual({ name: 'ann', at: new Date(1) });
  expect(await client.request('double', 2n)).toBe(4n);
  expect(await client.request('nothing', {})).toBeUndefined();
  // @ts-expect-error -- wrong input
  await expect(client.request('double', 2)).rejects.toMatchObject({ code: 'INVALID' });
  // @ts-expect-error -- no such request
  await expect(client.request('toString', 2)).rejects.toMatchObject({ code: 'INVALID' });
  // @ts-expect-error -- that is no handler
  await expect(StatusWs.listen(channel, { requests: { run: 1 } })).rejects.toThrow(
    'a Service for "run"',
  );
});

it('is UNAVAILABLE on a server that was given no handlers', async () => {
  await using server = await StatusWs.listen(channel, { http: true });
  const { client } = await join(server.url, channel);
  await expect(client.request('run', 1)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
});

it('shows what a request broadcast before its answer', async () => {
  const { client, messages, server } = await setUp((n): number => (server.broadcast({ n }), n));
  await client.request('run', 1);
  expect(messages).toEqual([{ n: 1 }]);
});

describe('errors', () => {
  it('meant for the client keep their code and message, and RxJS retry sends again', async () => {
    const handler = vi.fn(() => {
      throw new ActorwireError('NO_STOCK', 'Sold out.', { cause: new Error('hunter2') });
    });
    const { client, errors } = await setUp(handler);
    const error = await firstValueFrom(client.request('run', 1).pipe(retry(2))).catch(
      (thrown) => thrown,
    );

    expect(error).toBeInstanceOf(ActorwireError);
    expect(error).toMatchObject({ code: 'NO_STOCK', message: 'Sold out.' });
    expect(error.cause).toBeUndefined();
    expect(handler).toHaveBeenCalledTimes(3);
    expect(errors).toEqual([]);
  });

  it.each([
    new Error('hunter2'),
    Object.assign(new Error('hunter2'), { code: 'ENOENT' }),
    new ActorwireError('DB', 'hunter2', { expose: false }),
    'hunter2',
  ])('of any other kind become REMOTE, and go to the server: %s', async (thrown) => {
    const { server, errors } = await setUp(() => Promise.reject(thrown));
    const raw = await rawV1(server.url);
    raw.send({ t: 'request', id: 1, name: 'run', d: 1 });

    await until(() => raw.frames('error').length);
    expect(raw.frames('error')[0].error.code).toBe('REMOTE');
    expect(raw.texts.join()).not.toContain('hunter2');
    expect(errors.map(({ cause }) => cause)).toEqual([thrown]);
  });

  it("of a Service's layers keep their code", async () => {
    const { client } = await setUp(
      new ServiceBuilder()
        .loadShed()
        .concurrencyLimit(1)
        .serviceFn((_n: number) => never()),
    );
    client.request('run', 1).subscribe();
    await expect(client.request('run', 2)).rejects.toMatchObject({ code: 'OVERLOADED' });
  });

  it('in the input reach no handler', async () => {
    const handler = vi.fn((n) => n);
    const { server, errors } = await setUp(handler);
    const loose = { input: z.unknown(), output: z.string() };
    const { client } = await join(
      server.url,
      defineChannel({ ...events, requests: { run: loose, other: loose } }),
    );

    await expect(client.request('run', 'x')).rejects.toMatchObject({
      code: 'INVALID',
      issues: [{ code: 'invalid_type' }],
    });
    await expect(client.request('other', 1)).rejects.toThrow('no request "other"');
    expect(handler).not.toHaveBeenCalled();
    expect(codes(errors)).toEqual(['INVALID', 'INVALID']);
    await expect(client.request('run', 1)).rejects.toThrow('Invalid requests.run.output');
  });

  it("in a handler's output are the server's, and stop the stream", async () => {
    const source = new Subject<number>();
    const { client, errors } = await setUp(() => source);
    const reply = client.request('run', 1).then();
    await until(() => source.observed);
    source.next(NaN);

    await expect(reply).rejects.toMatchObject({ code: 'REMOTE' });
    expect(errors).toMatchObject([{ cause: { code: 'INVALID' } }]);
    expect(source.observed).toBe(false);
  });
});

describe('unsubscribing', () => {
  function watched() {
    const seen = { signal: undefined as AbortSignal | undefined, isSubscribed: false };
    const handler: Parameters<typeof setUp>[0] = (_n, { signal }) =>
      new Observable<number>(() => {
        Object.assign(seen, { signal, isSubscribed: true });
        return () => (seen.isSubscribed = false);
      });
    return { seen, handler };
  }

  it.each(['online', 'offline', 'into a dead link', 'by closing'])(
    "%s aborts the handler's signal and Observable",
    async (how) => {
      const { seen, handler } = watched();
      const { client, proxy, reaches } = await setUp(handler);
      const subscription = client.request('run', 1).subscribe();
      await until(() => seen.isSubscribed);
      if (how === 'offline') {
        proxy.goOffline();
        await reaches('reconnecting');
      }
      if (how === 'into a dead link') proxy.swallow();
      expect(seen.signal?.aborted).toBe(false);
      if (how === 'by closing') await client.close();
      else subscription.unsubscribe();
      await nextTurn();
      if (how === 'into a dead link') proxy.cut();
      proxy.goOnline();

      await until(() => !seen.isSubscribed);
      expect(seen.signal?.aborted).toBe(true);
    },
  );

  it('before it was sent runs nothing', async () => {
    const handler = vi.fn((n) => n);
    const { client, proxy, reaches } = await setUp(handler);
    proxy.goOffline();
    await reaches('reconnecting');
    client.request('run', 1).subscribe().unsubscribe();
    proxy.goOnline();

    expect(await client.request('run', 2)).toBe(2);
    expect(handler).toHaveBeenCalledOnce();
  });
});

describe('across a cut', () => {
  it('a request runs once and gets its original answer', async () => {
    let runs = 0;
    const { client, proxy } = await setUp(() => ++runs);
    proxy.swallow('down');
    const reply = client.request('run', 0).then();
    await until(() => runs);
    proxy.cut();

    expect(await reply).toBe(1);
    expect(await client.request('run', 0)).toBe(2);
  });

  it('a stream loses and repeats nothing', async () => {
    const { client, proxy } = await setUp(async function* () {
      yield* upTo(5000);
    });
    const values = record(client.request('run', 0));
    for (const count of [1, 1500, 3000]) {
      await until(() => values.length >= count);
      proxy.cut();
    }

    await until(() => values.at(-1) === 4999);
    expect(values).toEqual(upTo(5000));
  });

  it('a request that the server closed on is OUTCOME_UNKNOWN', async () => {
    let signal: AbortSignal | undefined;
    const { client, server } = await setUp((_n, context) => ((signal = context.signal), never()));
    const outcome = client.request('run', 0).catch((error) => error);
    await until(() => signal);
    await server.close();

    expect(await outcome).toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    expect(signal?.aborted).toBe(true);
  });
});

describe('flow control', () => {
  it.each(['function', 'Service'])(
    'pulls the iterable of a %s only as the client acknowledges',
    async (kind) => {
      let pulled = 0;
      async function* endless(_n: number) {
        for (;;) yield ++pulled;
      }
      const { server } = await setUp(
        kind === 'function' ? endless : new ServiceBuilder().timeout(9000).serviceFn(endless),
      );
      const raw = await rawV1(server.url);
      raw.send({ t: 'request', id: 1, name: 'run', d: 0 });
      await until(() => raw.frames('next').length === pulled && pulled > 500);
      server.broadcast({ n: 0 });
      await until(() => raw.frames('msg').length);
      expect(pulled).toBe(513);

      raw.send({ t: 'ack', replies: 100 });
      await until(() => raw.frames('next').length >= 613);
      expect(pulled).toBe(613);
    },
  );

  it('fails an Observable that runs too far ahead, after all that it had sent', async () => {
    const { client } = await setUp(() => range(0, Infinity), { maxReplyBytes: 10_000 });
    const values: number[] = [];
    await expect(client.request('run', 0).forEach((n) => values.push(n))).rejects.toMatchObject({
      code: 'OVERLOADED',
    });
    expect(values.length).toBeGreaterThan(100);
    expect(values).toEqual(upTo(values.length));
  });

  it('lets the next request through after an answer that was larger than the limit', async () => {
    const { client } = await setUp((n) => n, { maxReplyBytes: 10 });
    expect([await client.request('run', 1), await client.request('run', 2)]).toEqual([1, 2]);
  });
});

it('refuses requests past maxRequests until one ends', async () => {
  const { client } = await setUp((n) => (n ? NEVER : 0), { maxRequests: 2 });
  const [first] = upTo(2).map(() => client.request('run', 1).subscribe());
  await expect(client.request('run', 0)).rejects.toThrow('maxRequests');
  first!.unsubscribe();
  expect(await client.request('run', 0)).toBe(0);
});

it('ends a promise at requestTimeout, and leaves a stream alone', async () => {
  fakeClock();
  const source = new Subject<number>();
  const { client } = await setUp((n) => (n ? never() : Promise.resolve(source)), {
    requestTimeout: 1000,
  });
  const [stuck, stream] = [client.request('run', 1).then(), client.request('run', 0).then()];
  await until(() => source.observed);
  vi.advanceTimersByTime(1000);

  await expect(stuck).rejects.toMatchObject({ code: 'TIMEOUT' });
  source.next(7);
  source.complete();
  expect(await stream).toBe(7);
});

it('is refused in the plain dialect', async () => {
  const { server } = await setUp((n) => n);
  const { client } = await join(server.url, channel, { protocol: 'plain' });
  await expect(client.request('run', 1)).rejects.toThrow("protocol: 'plain'");
  expect(() => client.topic('a')).toThrow("protocol: 'plain'");
});

it('never refuses an answer whose handler has run, however many wait', async () => {
  const { client, errors } = await setUp(async (n) => n, { maxReplyBytes: 10 });
  expect(await Promise.all(upTo(1000).map((n) => client.request('run', n)))).toEqual(upTo(1000));
  expect(errors).toEqual([]);
});

it('lets a handler answer with literals, uncast', async () => {
  const request = {
    input: z.void(),
    output: z.object({ ok: z.literal(true), is: z.enum(['on', 'off']) }),
  };
  const literal = defineChannel({
    ...events,
    requests: { now: request, later: request, stream: request },
  });
  await using server = await StatusWs.listen(literal, {
    http: true,
    requests: {
      now: () => ({ ok: true, is: 'on' }),
      later: async () => ({ ok: true, is: 'on' }),
      async *stream() {
        yield { ok: true, is: 'off' };
      },
    },
  });
  const { client } = await join(server.url, literal);
  expect(await client.request('stream')).toEqual({ ok: true, is: 'off' });
});

it('a client that leaves starts none of its calls that wait behind a limit', async () => {
  const handler = vi.fn((_n: number) => never());
  const { server } = await setUp(new ServiceBuilder().concurrencyLimit(2).serviceFn(handler));
  const raw = await rawV1(server.url);
  raw.send(...upTo(50, 1).map((id) => ({ t: 'request', id, name: 'run', d: 0 })), { t: 'bye' });
  await raw.closed;
  expect(handler).toHaveBeenCalledTimes(2);
});

it('survives an error whose message is no string', async () => {
  const { client, errors } = await setUp(() =>
    Promise.reject(Object.assign(new Error(), { message: ['odd'] })),
  );
  await expect(client.request('run', 1)).rejects.toMatchObject({ code: 'REMOTE' });
  expect(errors[0]?.message).toContain('odd');
});
