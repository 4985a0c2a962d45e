import { describe, expect, expectTypeOf, it } from 'vitest';
import {
  ActorwireError,
  oneshot,
  optionalService,
  pendingService,
  reconnect,
  ServiceBuilder,
  steer,
  type Service,
} from 'actorwire';
import {
  advance,
  around,
  boom,
  mockService,
  record,
  requestsOf,
  usePausedTime,
} from './support.js';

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

describe('reconnect', () => {
  function reconnecting(failures = 0) {
    const made: { mock: ReturnType<typeof mockService>; signal: AbortSignal }[] = [];
    const service = reconnect(async ({ signal }) => {
      await new Promise((resolve) => setTimeout(resolve, 10));
      if (failures-- > 0) throw boom;
      made.push({ mock: mockService(), signal });
      return made.at(-1)!.mock;
    });
    const call = async (...requests: number[]) => {
      const calls = requests.map((n) => record(service.call(n)));
      await advance(10);
      return calls;
    };
    return { made, service, call, served: () => made.map(({ mock }) => requestsOf(mock)) };
  }

  it('connects once, when first needed', async () => {
    const { call, served } = reconnecting();
    await advance(100);
    expect(served()).toEqual([]);
    await call(1, 2);
    await call(3);
    expect(served()).toEqual([[1, 2, 3]]);
  });

  it('fails the calls that waited for a failed connection, and tries again for the next', async () => {
    const { call, served } = reconnecting(1);
    expect(await call(1, 2)).toMatchObject([{ error: boom }, { error: boom }]);
    await call(3);
    expect(served()).toEqual([[3]]);
  });

  it('does not fail ready() for that, so a balancer keeps it', async () => {
    const ready = record(reconnecting(1).service.ready());
    await advance(10);
    expect(ready.done).toBe(true);
  });

  it('moves waiting calls to a new connection when the old one breaks', async () => {
    const { made, call, served } = reconnecting();
    await call(1);
    made[0]!.mock.allow(0);
    await call(2);
    made[0]!.mock.fail(boom);
    await advance(10);
    expect(served()).toEqual([[1], [2]]);
    expect(made.map(({ signal }) => signal.aborted)).toEqual([true, false]);
  });

  it('looks ready again when the connection broke unseen', async () => {
    const { made, service, call, served } = reconnecting();
    await call(1);
    made[0]!.mock.fail(boom);
    expect(service.isReady).toBe(true);
    await call(2);
    expect(served()).toEqual([[1], [2]]);
  });

  it('reconnects after a call fails with CLOSED, and after no other error', async () => {
    const { made, call, served } = reconnecting();
    await call(1);
    made[0]!.mock.take().fail(boom);
    await call(2);
    made[0]!.mock.take().fail(new ActorwireError('CLOSED', ''));
    await call(3);
    expect(served()).toEqual([[1, 2], [3]]);
  });

  it('does not spin on services that are broken from the start', async () => {
    const broken = mockService();
    broken.fail(boom);
    await expect(reconnect(() => broken).call(1)).rejects.toBe(boom);
  });

  it('fails calls and aborts the signal when closed', async () => {
    const { made, service, call } = reconnecting();
    await call(1);
    made[0]!.mock.allow(0);
    const [waiting] = await call(2);
    await service.close();
    for (const seen of [waiting!, record(service.call(3)), record(service.ready())]) {
      expect(seen.error).toMatchObject({ code: 'CLOSED' });
    }
    expect([made[0]!.signal.aborted, made.length]).toEqual([true, 1]);
  });
});

describe('pendingService', () => {
  it('holds calls in order until the service is built', async () => {
    const mock = mockService();
    const service = pendingService(
      new Promise<typeof mock>((resolve) => setTimeout(resolve, 10, mock)),
    );
    [1, 2].forEach((n) => record(service.call(n)));
    expect(service.isReady).toBe(false);
    await advance(10);
    expect([requestsOf(mock), service.isReady]).toEqual([[1, 2], true]);
  });

  it('fails every call if building fails', async () => {
    const service = pendingService<number, string>(Promise.reject(boom));
    await expect(service.call(1)).rejects.toBe(boom);
    await expect(service.ready()).rejects.toBe(boom);
  });
});

it('optionalService calls a service that is there, and refuses otherwise', () => {
  const mock = mockService();
  record(optionalService(mock).call(1));
  const absent = optionalService<number, string>(undefined);
  expect([requestsOf(mock), absent.isReady]).toEqual([[1], true]);
  expect(record(absent.call(1)).error).toMatchObject({ code: 'UNAVAILABLE' });
});

it('oneshot waits for readiness before it calls', async () => {
  const { mock, service } = around(new ServiceBuilder().timeout(10));
  mock.allow(0);
  const seen = record(oneshot(service, 1));
  await advance(100);
  mock.allow(1).take().respond('a');
  expect(seen).toMatchObject({ values: ['a'], done: true });
});
