import { describe, expect, expectTypeOf, it } from 'vitest';
import { steer, type Service } from 'actorwire';
import { mockService, record, requestsOf, usePausedTime } from '../support.js';

usePausedTime();

describe('steer', () => {
  it('picks by index or by key', () => {
    const [even, odd] = [mockService(), mockService()];
    const byIndex = steer([even, odd], (n) => n % 2);
    const byKey = steer({ even, odd }, (n) => (n % 2 ? 'odd' : 'even'));
    expectTypeOf(byKey).toEqualTypeOf<Service<number, string>>();
    for (const service of [byIndex, byKey]) [1, 2].forEach((n) => record(service.call(n)));
    expect([requestsOf(even), requestsOf(odd)]).toEqual([
      [2, 2],
      [1, 1],
    ]);
  });

  it('is ready only when all of its services are', () => {
    const [a, b] = [mockService().allow(0), mockService().allow(0)];
    const service = steer([a, b], () => 0);
    const ready = record(service.ready());
    a.allow(1);
    expect([service.isReady, ready.done]).toEqual([false, false]);
    b.allow(1);
    expect([service.isReady, ready.done]).toEqual([true, true]);
  });

  it('names a key that it does not have', () => {
    // @ts-expect-error There is no such key.
    const service = steer({ a: mockService() }, () => 'constructor');
    expect(record(service.call(1)).error).toMatchObject({
      code: 'INVALID',
      message: expect.stringContaining('"constructor"'),
    });
  });
});
