import fc from 'fast-check';
import { range, repeat, retry, take } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import {
  balance,
  callAll,
  ConcurrencyLimit,
  RetryBudget,
  serviceFn,
  steer,
  timeoutLayer,
  wrapService,
  type Layer,
  type Service,
} from 'actorwire';
import { fetchHandler } from 'actorwire/http';
import { builder, from, LAYERS } from './all-layers.js';
import { advance, boom, explode, mockService, record, usePausedTime } from './support.js';

usePausedTime();

describe.each(Object.entries<Layer<number, string>>(LAYERS))('%s', (name, layer) => {
  it('passes a stream through, and cancellation back', async () => {
    const mock = mockService();
    const seen = record(layer(mock).call(1));
    const stream = await mock.next();
    stream.emit('a');
    stream.emit('b');
    await advance();
    seen.cancel();
    expect([seen.values, stream.cancelled]).toEqual([['a', 'b'], true]);
  });

  // An asynchronous step gives its first value only after such a stream has overflowed.
  if (name !== 'andThen')
    it('stops an endless synchronous stream when the caller has enough', async () => {
      const service = layer(builder.mapResponse(String).serviceFn(() => range(0, Infinity)));
      const seen = record(service.call(1).pipe(take(2)));
      await advance();
      expect(seen.values).toEqual(['0', '1']);
    });

  // RxJS operators have no way to push back.
  if (name !== 'mapReply')
    it('lets a slow reader pause an async iterable', async () => {
      let produced = 0;
      const service = layer(
        serviceFn(async function* (_: number) {
          while (++produced < 50) yield 'x'.repeat(20_000);
        }),
      );
      const handler = fetchHandler({}, () => service.call(1));
      const reader = (await handler(new Request('http://localhost/'))).body!.getReader();
      await advance();
      expect(produced).toBeLessThan(4);
      let events = 0;
      while (!(await reader.read()).done) events++;
      expect(events).toBe(49);
    });

  it('fails waiting calls when the inner service fails', async () => {
    const mock = mockService().allow(0);
    const service = layer(mock);
    const calls = [1, 2, 3].map((n) => record(service.call(n)));
    await advance();
    mock.fail(boom);
    await advance(1000);
    for (const { error } of calls) expect(error).toBeInstanceOf(Error);
  });

  it('forgets a call that is cancelled while it waits', async () => {
    const mock = mockService().allow(0);
    const seen = record(layer(mock).call(1));
    await advance();
    seen.cancel();
    mock.allow(1);
    await advance();
    expect(mock.calls).toEqual([]);
  });
});

it.each([
  ['buffer', builder.buffer(100_000)],
  ['concurrencyLimit', builder.concurrencyLimit(1)],
  ['rateLimit', builder.rateLimit(200_000, 1000)],
  ['a stack', builder.buffer(10).concurrencyLimit(1).timeout(1000).retry().buffer(10)],
])('%s answers 100,000 queued synchronous calls in order', (_, layers) => {
  const door = mockService().allow(0);
  const service = layers.service(wrapService(door, (n: number) => (n === 0 ? door.call(n) : '')));
  const order: number[] = [];
  for (let n = 0; n < 100_000; n++) service.call(n).subscribe({ complete: () => order.push(n) });
  door.allow(Infinity);
  door.take().respond('');
  expect(order.length).toBe(100_000);
  expect(order.filter((n) => n > 0).every((n, index) => n === index + 1)).toBe(true);
});

describe('a callback that throws', () => {
  const once = <T>(result: T) => vi.fn(() => result).mockImplementationOnce(explode);
  const limited = builder.loadShed().concurrencyLimit(1);
  it.each([
    ['filter', from(limited.filter(once(true)))],
    ['filterAsync', from(limited.filterAsync(once(true)))],
    ['mapRequest', from(limited.mapRequest(once(1)))],
    ['mapResponse', from(limited.mapResponse(once('ok')))],
    ['mapResult', from(limited.mapResult(once('ok')))],
    ['andThen', from(limited.andThen(once('ok')))],
    ['retry', from(limited.retry({ policy: once(false) }))],
    ['circuitBreaker', from(limited.circuitBreaker({ isFailure: once(false) }))],
    ['perKey', from(limited.perKey(once(1), timeoutLayer(1)))],
    ['observe', from(limited.observe(once(undefined)))],
    ['steer', (inner: Service<number, string>) => steer([inner], once(0))],
    ['balance', (inner: Service<number, string>) => balance([inner, inner], { load: once(0) })],
  ])('in %s fails only its own call', async (_, layer) => {
    const service = layer(serviceFn((_: number) => 'ok'));
    await expect(service.call(1)).rejects.toBe(boom);
    expect(await service.call(2)).toBe('ok');
  });
});

describe.each([0, -1, NaN])('an option of %d', (bad) => {
  it.each([
    () => builder.buffer(bad),
    () => builder.concurrencyLimit(bad),
    () => new ConcurrencyLimit(bad),
    () => builder.rateLimit(bad, 1),
    () => builder.rateLimit(1, bad),
    () => timeoutLayer(bad),
    () => builder.retry({ attempts: bad }),
    () => builder.retry({ backoff: { initial: bad } }),
    () => new RetryBudget({ period: bad }),
    () => new RetryBudget({ ratio: bad - 1 }),
    () => builder.perKey(String, timeoutLayer(1), { maxKeys: bad }),
    () => builder.perKey(String, timeoutLayer(1), { idleTimeout: bad - 1 }),
    () => builder.hedge({ quantile: bad }),
    () => builder.hedge({ minSamples: bad }),
    () => builder.hedge({ period: bad }),
    () => builder.circuitBreaker({ maxFailures: bad }),
    () => builder.circuitBreaker({ resetTimeout: bad }),
    () => balance([mockService()], { decay: bad }),
    () => balance([mockService()], { initialLatency: bad }),
    () => callAll(mockService(), [], { maxInFlight: bad }),
    () => fetchHandler({ maxBodyBytes: bad }, () => {}),
    () => fetchHandler({ maxBufferedBytes: bad }, () => {}),
  ])('throws at once (%#)', (build) => {
    expect(build).toThrow(expect.objectContaining({ code: 'INVALID' }));
  });
});

describe('any mix of calls, answers and cancellations', () => {
  const actions = fc.array(
    fc.tuple(
      fc.constantFrom(
        'call',
        'call',
        'reenter',
        'cancel',
        'respond',
        'emit',
        'fail',
        'wait',
        'allow',
        'ready',
      ),
      fc.nat(120),
    ),
    { maxLength: 60, size: 'max' },
  );
  const stacks = fc.array(fc.constantFrom(...(Object.keys(LAYERS) as (keyof typeof LAYERS)[])), {
    maxLength: 4,
  });
  const wrap = (names: (keyof typeof LAYERS)[], inner: Service<number, string>) =>
    names.reduceRight((service, name) => LAYERS[name](service), inner);

  it('exceeds no limit, settles every call and leaks no capacity', async () => {
    const property = fc.asyncProperty(
      stacks,
      stacks,
      actions,
      fc.boolean(),
      async (outer, inner, steps, cancelAll) => {
        const mock = mockService();
        const limit = new ConcurrencyLimit(2);
        const service = wrap(outer, builder.concurrencyLimit(limit).service(wrap(inner, mock)));
        const calls: ReturnType<typeof record>[] = [];
        for (const [action, n] of steps) {
          const received = mock.calls[n % mock.calls.length];
          if (action === 'call') calls.push(record(service.call(n)));
          // These cancel and call again from inside the delivery of a value or an error.
          else if (action === 'reenter')
            calls.push(record(service.call(n).pipe(take(1), retry(1), repeat(2))));
          else if (action === 'ready') calls.push(record(service.ready()));
          else if (action === 'cancel') calls.splice(n % calls.length, 1)[0]?.cancel();
          else if (action === 'wait') await advance(n);
          else if (action === 'allow') mock.allow(n % 3);
          else if (action === 'fail') received?.fail(boom);
          else received?.[action]('value');
          expect(limit.active).toBeLessThanOrEqual(2);
          if (!inner.includes('hedge')) expect(mock.active).toBeLessThanOrEqual(2);
        }

        if (cancelAll) calls.splice(0).forEach((call) => call.cancel());
        mock.allow(Infinity);
        for (
          let round = 0;
          round < 200 && calls.some((call) => !call.done && !call.error);
          round++
        ) {
          for (const call of mock.calls) call.respond('last');
          await advance(50);
        }
        expect(calls.filter((call) => !call.done && !call.error)).toEqual([]);
        expect([limit.active, limit.waiting, mock.active, vi.getTimerCount()]).toEqual([
          0, 0, 0, 0,
        ]);
        await advance(1000);
        expect(service.isReady).toBe(true);
      },
    );
    await fc.assert(property, { seed: 4, numRuns: 300 });
  });

  it('starts no more calls in a window than the rate, and buffers no more than the capacity', async () => {
    const property = fc.asyncProperty(actions, async (steps) => {
      const mock = mockService();
      const window = { end: -1, count: 0, most: 0 };
      const service = builder
        .loadShed()
        .buffer(4)
        .rateLimit(3, 100)
        .mapRequest((id) => {
          if (performance.now() >= window.end)
            Object.assign(window, { end: performance.now() + 100, count: 0 });
          window.most = Math.max(window.most, ++window.count);
          waiting.delete(id);
          return id;
        })
        .service(mock);
      const waiting = new Map<number, () => void>();
      for (const [id, [action, n]] of steps.entries()) {
        if (action === 'call') {
          const wasFull = waiting.size === 4;
          waiting.set(id, () => seen.cancel());
          const seen = record(service.call(id));
          expect(seen.error !== undefined).toBe(wasFull);
          if (seen.error) waiting.delete(id);
        } else if (action === 'cancel' && waiting.size > 0) {
          const [key, cancel] = [...waiting][n % waiting.size]!;
          waiting.delete(key);
          cancel();
        } else if (action === 'wait') await advance(n);
        else if (action === 'allow') mock.allow(n % 5);
      }
      expect(window.most).toBeLessThanOrEqual(3);
      waiting.forEach((cancel) => cancel());
    });
    await fc.assert(property, { seed: 4, numRuns: 200 });
  });
});
