import { firstValueFrom, range, Subject, take, toArray } from 'rxjs';
import { expect, it } from 'vitest';
import { callAll, ServiceBuilder, serviceFn } from 'actorwire';
import {
  advance,
  around,
  boom,
  mockService,
  record,
  requestsOf,
  usePausedTime,
} from '../support.js';

usePausedTime();

function counting() {
  const state = { pulled: 0, closed: false };
  function* numbers() {
    try {
      for (;;) yield ++state.pulled;
    } finally {
      state.closed = true;
    }
  }
  return { state, numbers: numbers() };
}

it.each([
  [true, ['a1', 'a2', 'b1', 'b2', 'c']],
  [false, ['c', 'b1', 'a1', 'a2', 'b2']],
])('joins streams with ordered: %s', (ordered, values) => {
  const mock = mockService();
  const seen = record(callAll(mock, [1, 2, 3], { ordered }));
  const [a, b, c] = [mock.take(), mock.take(), mock.take()];
  c.respond('c');
  b.emit('b1');
  a.emit('a1');
  a.respond('a2');
  b.respond('b2');
  expect(seen).toMatchObject({ values, done: true });
});

it('pulls a request only when the service is ready for it', async () => {
  const mock = mockService().allow(0);
  const { state, numbers } = counting();
  const seen = record(callAll(mock, numbers));
  await advance();
  expect(state.pulled).toBe(0);
  mock.allow(2);
  await advance();
  expect([state.pulled, requestsOf(mock)]).toEqual([2, [1, 2]]);
  seen.cancel();
  await advance();
  expect([state.closed, mock.active]).toEqual([true, 0]);
});

it('stops at maxInFlight behind a slow first call', async () => {
  const mock = mockService();
  const { state, numbers } = counting();
  const seen = record(callAll(mock, numbers, { maxInFlight: 3 }));
  await advance();
  mock.calls.slice(1).forEach((call) => call.respond(''));
  await advance();
  expect(state.pulled).toBe(3);
  mock.take().respond('');
  await advance();
  expect(state.pulled).toBe(6);
  seen.cancel();
});

it('ends an array without waiting for readiness again', () => {
  const mock = mockService().allow(1);
  const seen = record(callAll(mock, [1]));
  mock.take().respond('a');
  expect([seen.done, record(callAll(mock, [])).done]).toEqual([true, true]);
});

it('gives an error in its turn, and cancels the other calls', () => {
  const mock = mockService();
  const seen = record(callAll(mock, [1, 2, 3]));
  const [a, b, c] = [mock.take(), mock.take(), mock.take()];
  b.fail(boom);
  a.respond('a');
  expect([seen.values, seen.error, c.cancelled]).toEqual([['a'], boom, true]);
});

it('starts no buffered call while it is being cancelled', () => {
  const { mock, service } = around(new ServiceBuilder().buffer(5).concurrencyLimit(1));
  record(callAll(service, [1, 2, 3])).cancel();
  expect(requestsOf(mock)).toEqual([1]);
});

it('keeps what a hot Observable emits early, and passes on its error', () => {
  const mock = mockService().allow(0);
  const requests = new Subject<number>();
  const seen = record(callAll(mock, requests));
  requests.next(1);
  mock.allow(1);
  requests.error(boom);
  expect([requestsOf(mock), seen.error, mock.active]).toEqual([[1], boom, 0]);
});

it('refuses to fall endlessly behind an Observable', () => {
  expect(record(callAll(mockService().allow(0), range(0, Infinity))).error).toMatchObject({
    code: 'OVERLOADED',
  });
});

it('takes 100,000 synchronous answers, from an array or without end', async () => {
  const echo = serviceFn((n: number) => n);
  const many = Array.from({ length: 100_000 }, (_, n) => n + 1);
  for (const requests of [many, counting().numbers]) {
    expect(await firstValueFrom(callAll(echo, requests).pipe(take(100_000), toArray()))).toEqual(
      many,
    );
  }
});

it('ends with an async iterable', async () => {
  async function* requests() {
    yield* [1, 2];
  }
  expect(
    await callAll(
      serviceFn(async (n: number) => n * 2),
      requests(),
    ),
  ).toBe(4);
});
