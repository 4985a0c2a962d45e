import { expect, it, vi } from 'vitest';
import { ActorwireError, ServiceBuilder, type HedgeOptions } from 'actorwire';
import { advance, around, boom, explode, usePausedTime } from '../support.js';

usePausedTime();

/** The first period sees latencies of 10, 20 … 100 ms, so its 0.8 quantile is 80 ms. */
async function warmedUp(options: HedgeOptions<number> = {}) {
  const setup = around(
    new ServiceBuilder().hedge({ quantile: 0.8, minSamples: 10, period: 1000, ...options }),
  );
  for (let latency = 10; latency <= 100; latency += 10) {
    setup.call();
    await advance(latency);
    setup.mock.take().respond('');
  }
  expect(setup.mock.calls.length).toBe(10);
  await advance(450);
  return setup;
}

it('sends one duplicate once a call outlasts the quantile', async () => {
  const { mock, call } = await warmedUp();
  call(7);
  await advance(80);
  expect(mock.active).toBe(1);
  await advance(1);
  expect(mock.active).toBe(2);
  await advance(5000);
  expect(mock.calls.slice(10)).toMatchObject([{ request: 7 }, { request: 7 }]);
});

it.each([0, 1])('cancels the loser when call %d gives the first value', async (winner) => {
  const { mock, call } = await warmedUp();
  const seen = call();
  await advance(100);
  const pair = [mock.take(), mock.take()];
  pair[winner]!.emit('first');
  expect(pair[1 - winner]!.cancelled).toBe(true);
  pair[winner]!.respond('second');
  expect(seen).toMatchObject({ values: ['first', 'second'], done: true });
});

it('lets an error win too', async () => {
  const { mock, call } = await warmedUp();
  const seen = call();
  await advance(100);
  mock.take().fail(boom);
  expect([seen.error, mock.active]).toEqual([boom, 0]);
});

it('leaves nothing behind after a quick answer or a cancellation', async () => {
  const { mock, call } = await warmedUp();
  call();
  mock.take().respond('');
  call().cancel();
  expect(vi.getTimerCount()).toBe(0);
  const both = call();
  await advance(100);
  both.cancel();
  expect(mock.active).toBe(0);
});

it.each([
  ['with too few samples', { minSamples: 11 }, 0],
  ['that its policy refuses', { policy: (request: number) => request !== 7 }, 0],
  ['after a quiet period', {}, 1000],
])('does not duplicate a call %s', async (_, options, quiet) => {
  const { mock, call } = await warmedUp(options);
  await advance(quiet);
  call(7);
  await advance(500);
  expect(mock.active).toBe(1);
});

it('fails the call whose policy throws', async () => {
  const { call } = await warmedUp({ policy: explode });
  expect(call().error).toBe(boom);
});

it.each([
  ['OVERLOADED', (builder: ServiceBuilder) => builder],
  ['an error of its own', (builder: ServiceBuilder) => builder.mapError(() => boom)],
])('lets the original go on when its duplicate is shed with %s', async (_, between) => {
  const hedged = new ServiceBuilder().hedge({ period: 100, minSamples: 1 });
  const { mock, call } = around(between(hedged).loadShed().concurrencyLimit(1));
  call();
  mock.take().respond('');
  await advance(110);
  const seen = call();
  await advance(50);
  mock.take().respond('ok');
  expect(seen).toMatchObject({ values: ['ok'], error: undefined });
});

it.each(['OVERLOADED', 'MAILBOX_FULL', 'UNAVAILABLE'])(
  'fails with %s only once both calls are refused',
  async (code) => {
    const { mock, call } = await warmedUp();
    const seen = call();
    await advance(100);
    mock.take().fail(new ActorwireError(code, ''));
    expect([seen.error, mock.active]).toEqual([undefined, 1]);
    mock.take().fail(new ActorwireError(code, ''));
    expect(seen.error).toMatchObject({ code });
  },
);
