import { afterEach, describe, expect, it, vi } from 'vitest';
import { balance, RetryBudget, ServiceBuilder } from 'actorwire';
import { steadyNow as now } from '../../src/core/clock.js';
import { advance, around, boom, explode, mockService, record } from './support.js';

const builder = new ServiceBuilder();
const DAY = 86_400_000;
const one = builder.concurrencyLimit(1);
afterEach(() => void vi.useRealTimers());

describe.each([
  ['removed', [vi.useFakeTimers, () => vi.advanceTimersByTime(DAY)], vi.useRealTimers],
  ['installed', [], vi.useFakeTimers],
  ['replaced', [vi.useFakeTimers], () => vi.useRealTimers().useFakeTimers()],
])('with a fake clock %s', (_, before, swap) => {
  const prepare = () => before.forEach((step) => step());
  const pass = (time: number) =>
    vi.isFakeTimers() ? advance(time) : new Promise((resolve) => setTimeout(resolve, time));

  it.each([
    ['a rate limit', builder.rateLimit(1, 5)],
    ['a rate limit behind a buffer', builder.buffer(9).rateLimit(1, 5)],
    ['a rate limit behind a permit', one.rateLimit(1, 5)],
    ['a rate for each key behind a permit', one.perKey(() => 1, builder.rateLimit(1, 5))],
    ['a circuit', builder.circuitBreaker({ maxFailures: 1, resetTimeout: 5, whenOpen: 'wait' })],
    ['a backoff behind a permit', one.retry({ backoff: { initial: 5, random: () => 1 } })],
    ['a timeout behind a permit', one.timeout(5)],
  ])('calls that wait in %s do not hold up a later one', async (name, layers) => {
    prepare();
    const answers: (() => unknown)[] = [
      name.includes('timeout') ? () => new Promise(() => {}) : explode,
    ];
    const service = layers.serviceFn(() => answers.shift()?.() ?? 'ok');
    for (let n = 0; n < 4; n++) record(service.call());
    swap();
    const later = service.call().then();
    if (vi.isFakeTimers()) await advance(100);
    expect(await later).toBe('ok');
  });

  it('an open circuit lets a trial through in time', async () => {
    prepare();
    const { mock, call } = around(builder.circuitBreaker({ maxFailures: 1, resetTimeout: 5 }));
    call();
    mock.take().fail(boom);
    swap();
    call();
    await pass(10);
    call();
    expect(mock.active).toBe(1);
  });

  it('a budget forgets its retries', async () => {
    prepare();
    const budget = new RetryBudget({ ratio: 0, minPerSecond: 100, period: 10 });
    const attempt = vi.fn(explode);
    const service = builder.retry({ attempts: 2, backoff: false, budget }).serviceFn(attempt);
    await service.call().catch(() => {});
    swap();
    await service.call().catch(() => {});
    await pass(20);
    attempt.mockClear();
    await service.call().catch(() => {});
    expect(attempt).toHaveBeenCalledTimes(2);
  });

  it('a balancer still tells a busy endpoint from an idle one', () => {
    prepare();
    const [a, b] = [mockService(), mockService()];
    const service = balance([a, b], { load: 'peakEwma', decay: 1000, random: () => 0 });
    swap();
    for (let n = 0; n < 4; n++) record(service.call(n));
    expect([a.active, b.active]).toEqual([2, 2]);
  });

  it('time carries on from its last reading', () => {
    prepare();
    const earlier = now();
    swap();
    expect(Math.floor(now() - earlier)).toBe(0);
  });
});
