import { describe, expect, it } from 'vitest';
import {
  balance,
  callAll,
  ConcurrencyLimit,
  oneshot,
  ServiceBuilder,
  steer,
  type Service,
} from 'actorwire';
import { advance, around, record, requestsOf, usePausedTime } from './support.js';

usePausedTime();
const builder = new ServiceBuilder();
const work = (n: number) => new Promise<number>((resolve) => setTimeout(resolve, 3, n));
type Numbers = Service<number, number>;

describe.each<[string, () => Numbers]>([
  ['a concurrency limit', () => builder.concurrencyLimit(4).serviceFn(work)],
  ['a rate limit', () => builder.rateLimit(2, 10).serviceFn(work)],
  ['a full buffer', () => builder.buffer(2).concurrencyLimit(1).serviceFn(work)],
  ['two limits', () => builder.concurrencyLimit(6).rateLimit(1, 10).serviceFn(work)],
  ['a balancer', () => balance([builder.concurrencyLimit(2).serviceFn(work)])],
  [
    'two steered services',
    () =>
      steer(
        [0, 1].map(() => builder.concurrencyLimit(1).serviceFn(work)),
        (n) => n % 2,
      ),
  ],
])('while callers keep %s busy', (_, build) => {
  it.each<[string, (service: Numbers) => ReturnType<Numbers['ready' | 'call']>]>([
    ['ready()', (service) => service.ready()],
    ['oneshot', (service) => oneshot(service, 1)],
    ['callAll of an array', (service) => callAll(service, [1, 2])],
    ['callAll of an iterable', (service) => callAll(service, new Set([1, 2]))],
    ['balance', (service) => balance([service]).call(1)],
    ['buffer', (service) => builder.buffer(5).service(service).call(1)],
    ['rateLimit', (service) => builder.rateLimit(5, 10).service(service).call(1)],
  ])('%s gets its turn', async (_, wait) => {
    const service = build();
    let busy = true;
    for (let n = 0; n < 12; n++) {
      void (async () => {
        while (busy) await service.call(n);
      })();
    }
    await advance(1);
    const seen = record<unknown>(wait(service));
    await advance(3000);
    const { done } = seen;
    busy = false;
    await advance(3000);
    expect(done).toBe(true);
  });
});

describe.each([
  ['a concurrency limit', builder.concurrencyLimit(1)],
  ['a rate limit', builder.rateLimit(1, 10)],
  ['a buffer', builder.buffer(1).concurrencyLimit(1)],
])('in the line of %s', (_, layers) => {
  it.each([
    [[], [1, 2, 3, 6]],
    [[4], [1, 2, 3, 4, 6]],
    [
      [4, 5],
      [1, 2, 3, 4, 6, 5],
    ],
  ])('a waiter that makes the calls %j has one place', async (made, order) => {
    const { mock, service, call } = around(layers);
    [1, 2, 3].forEach((n) => call(n));
    let wasReady = false;
    service.ready().subscribe(() => {
      wasReady = service.isReady;
      made.forEach((n) => call(n));
    });
    call(6);
    while (mock.active > 0) {
      mock.take().respond('');
      await advance(10);
    }
    expect([wasReady, requestsOf(mock)]).toEqual([true, order]);
  });
});

it('counts only calls as waiting for a shared limit', () => {
  const limit = new ConcurrencyLimit(1);
  const { mock, service, call } = around(builder.concurrencyLimit(limit));
  call();
  record(service.ready());
  record(service.ready()).cancel();
  call();
  expect(limit.waiting).toBe(1);
  mock.take().respond('');
  expect([limit.active, limit.waiting]).toEqual([1, 0]);
});
