import { delay, map, of } from 'rxjs';
import { describe, expect, expectTypeOf, it } from 'vitest';
import * as z from 'zod';
import {
  filterLayer,
  mapRequestLayer,
  mapResponseLayer,
  retryLayer,
  ServiceBuilder,
  serviceFn,
  timeoutLayer,
  wrapService,
  type CallResult,
  type Reply,
  type Service,
  type TransparentLayer,
} from 'actorwire';
import { advance, around, mockService, record, usePausedTime } from './support.js';

usePausedTime();
const builder = new ServiceBuilder();
const stringify = serviceFn((n: number) => `${n}`);

describe('a builder', () => {
  it('puts the first layer outermost', async () => {
    const service = builder
      .mapRequest((text: string) => `${text}a`)
      .mapRequest((text) => `${text}b`)
      .serviceFn((text) => text);
    expect(await service.call('>')).toBe('>ab');
  });

  it('gives each service limits of its own, and is not changed by later layers', () => {
    const limited = builder.concurrencyLimit(1);
    limited.loadShed();
    const [a, b] = [around(limited), around(limited)];
    a.call();
    expect([a.service.isReady, b.service.isReady]).toEqual([false, true]);
  });

  it('adds an optional layer only if there is one', async () => {
    const calls = [timeoutLayer(10), undefined, false as const].map((layer) =>
      around(builder.optionLayer(layer)).call(),
    );
    await advance(10);
    expect(calls.map(({ error }) => error !== undefined)).toEqual([true, false, false]);
  });

  it('takes a plain function as a layer, which keeps the readiness inside it', () => {
    const seen: unknown[] = [];
    const { mock, service, call } = around(
      builder.layer((inner) =>
        wrapService(inner, (request) => (seen.push(request), inner.call(request))),
      ),
    );
    mock.allow(1);
    call(5);
    expect([seen, service.isReady]).toEqual([[5], false]);
  });

  it('builds a stack that buffers, limits, times out and retries', async () => {
    const signals: AbortSignal[] = [];
    const fetchUser = async (id: string, signal: AbortSignal) => {
      signals.push(signal);
      if (id === 'hangs') await new Promise(() => {});
      if (signals.length < 3) throw new Error('flaky');
      return { id };
    };
    const lookup = new ServiceBuilder()
      .buffer(100)
      .concurrencyLimit(10)
      .rateLimit(50, 1000)
      .timeout(5000)
      .retry({ attempts: 3 })
      .service(serviceFn((id: string, { signal }) => fetchUser(id, signal)));
    expectTypeOf(lookup.call).toEqualTypeOf<(id: string) => Reply<{ id: string }>>();

    await lookup.ready();
    const user = lookup.call('42').then();
    await advance(1000);
    expect([await user, signals.length]).toEqual([{ id: '42' }, 3]);
    const late = record(lookup.call('hangs'));
    await advance(5000);
    expect(late.error).toMatchObject({ code: 'TIMEOUT' });
    expect(signals.map((signal) => signal.aborted)).toEqual([false, false, false, true]);
  });

  it('sends nothing until the reply is awaited or subscribed', () => {
    const mock = mockService();
    const reply = builder.buffer(1).service(mock).call(1);
    expect(mock.calls.length).toBe(0);
    record(reply);
    record(reply);
    expect(mock.calls.length).toBe(2);
  });

  it('is not awaitable, and neither is its service', async () => {
    expect(await builder).toBe(builder);
    expect(await stringify).toBe(stringify);
  });
});

describe('types', () => {
  it('come from the service when no layer changes them', () => {
    const service = builder
      .timeout(1)
      .retry()
      .hedge()
      .circuitBreaker()
      .observe(() => {})
      .mapReply(delay(1))
      .service(stringify);
    expectTypeOf(service).toEqualTypeOf<Service<number, string>>();
    expectTypeOf(builder.serviceFn(async (n: number) => of([n]))).toEqualTypeOf<
      Service<number, number[]>
    >();
    expectTypeOf(serviceFn(() => 1).call()).toEqualTypeOf<Reply<number>>();
  });

  it('flow through mappers', () => {
    const service = builder
      .mapRequest((date: Date) => date.toISOString())
      .filter((text) => text.length > 0)
      .mapRequestAsync(async (text) => text.length)
      .retry({ policy: (_, request) => ({ request: request + 1 }) })
      .mapResponse((flag: boolean) => [flag])
      .andThen(async (n: number) => n > 0)
      .mapReply(map((n: bigint) => Number(n)))
      .mapResult((result: CallResult<string>) => BigInt(result.value ?? 0))
      .service(stringify);
    expectTypeOf(service).toEqualTypeOf<Service<Date, boolean[]>>();
  });

  it('flow through schemas, and through a mapper that returns any', () => {
    const parsed = builder
      .validateRequest(z.string().transform(Number))
      .validateResponse(z.literal('a'));
    expectTypeOf(parsed.service(stringify)).toEqualTypeOf<Service<string, 'a'>>();
    const decoded = builder.mapRequest((text: string) => JSON.parse(text)).service(stringify);
    expectTypeOf(decoded).toEqualTypeOf<Service<string, string>>();
  });

  it('are not narrowed by a layer that only looks', () => {
    const looking = builder
      .filter((request: { id: number }) => request.id > 0)
      .retry({ policy: (result: CallResult<{ ok: boolean }>) => !result.value?.ok });
    const service = looking.serviceFn((request: { id: number; name: string }) => ({
      ok: true,
      request,
    }));
    expectTypeOf(service.call).parameter(0).toExtend<{ id: number; name: string }>();
    expectTypeOf(service.call).returns.resolves.toHaveProperty('request');
  });

  it('flow through layers given as functions', () => {
    const generic: TransparentLayer = (inner) => inner;
    const service = builder
      .layer(generic)
      .layer(retryLayer())
      .layer(mapRequestLayer((flag: boolean) => `${flag}`))
      .layer(filterLayer((text: string) => text !== ''))
      .layer(mapResponseLayer((date: Date) => date.getTime()))
      .layer((inner: Service<number, string>) =>
        wrapService(inner, (text: string) =>
          inner.call(text.length).pipe(map((iso) => new Date(iso))),
        ),
      )
      .optionLayer(filterLayer((n: number) => n > 0))
      .service(stringify);
    expectTypeOf(service).toEqualTypeOf<Service<boolean, number>>();
  });

  it('refuse what does not fit', () => {
    const sendsText = builder.mapRequest((n: number) => `${n}`);
    const wantsNumber = builder.mapResponse((n: number) => n);
    // @ts-expect-error It is sent text.
    sendsText.service(stringify);
    // @ts-expect-error It is sent text.
    sendsText.mapRequest((n: number) => n);
    // @ts-expect-error It is sent text.
    sendsText.layer(mapRequestLayer((n: number) => n));
    // @ts-expect-error It is sent text.
    sendsText.validateRequest(z.string()).serviceFn((n: number) => n);
    // @ts-expect-error It must answer with a number.
    wantsNumber.service(stringify);
    // @ts-expect-error It must answer with a number.
    wantsNumber.serviceFn(async () => 'text');
    // @ts-expect-error It must answer with a number.
    wantsNumber.mapResponse(String);
    // @ts-expect-error An optional layer cannot change a type.
    builder.optionLayer(mapRequestLayer((n: number) => `${n}`));
    // @ts-expect-error The request is a number.
    builder.timeout(1).service(stringify).call('1');
  });

  it('can be checked midway', () => {
    const layers = builder
      .mapRequest((text: string) => text.length)
      .mapResponse((text: string) => [text]);
    expectTypeOf(layers.checkService<number, string>().service(stringify)).toEqualTypeOf<
      Service<string, string[]>
    >();
    // @ts-expect-error A number is sent here.
    layers.checkService<string, string>();
    // @ts-expect-error Text is wanted here.
    layers.checkService<number, number>();
  });
});

it('needs no request for a function that takes none, unless a layer does', async () => {
  const service = builder.timeout(10).serviceFn(() => 1);
  expectTypeOf(service).toExtend<Service<unknown, number>>();
  expect([await service.call(), await service.call('ignored')]).toEqual([1, 1]);
  const filtered = builder.filter((n: number) => n > 0).serviceFn(() => 1);
  // @ts-expect-error The filter needs a number.
  await expect(filtered.call()).rejects.toMatchObject({ code: 'INVALID' });
  await advance(10);
});
