import { describe, expect, it, vi } from 'vitest';
import { ServiceBuilder } from 'actorwire';
import { advance, around, record, requestsOf, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();

describe('rateLimit', () => {
  it('opens its window with the first call', async () => {
    const { mock, service, call } = around(builder.rateLimit(2, 100));
    await advance(70);
    [1, 2, 3, 4, 5].forEach((n) => call(n));
    await advance(99);
    expect([mock.calls.length, service.isReady]).toEqual([2, false]);
    await advance(1);
    expect(mock.calls.length).toBe(4);
    await advance(100);
    expect(requestsOf(mock)).toEqual([1, 2, 3, 4, 5]);
  });

  it('does not save up what a window left unused', async () => {
    const { mock, call } = around(builder.rateLimit(2, 100));
    call();
    await advance(100);
    const calls = [call(), call(), call()];
    expect(mock.calls.length).toBe(3);
    calls[2]!.cancel();
  });

  it('does not let calls burst after the inner service was busy', async () => {
    const { mock, call } = around(builder.rateLimit(1, 100));
    mock.allow(0);
    const calls = [call(), call(), call()];
    await advance(1000);
    mock.allow(Infinity);
    expect(mock.calls.length).toBe(1);
    calls.forEach((pending) => pending.cancel());
  });

  it('holds a timer only while someone waits', () => {
    const { service, call } = around(builder.rateLimit(1, 100));
    call();
    expect(vi.getTimerCount()).toBe(0);
    const waits = [call(), record(service.ready())];
    expect(vi.getTimerCount()).toBe(1);
    waits.forEach((wait) => wait.cancel());
    expect(vi.getTimerCount()).toBe(0);
  });
});
