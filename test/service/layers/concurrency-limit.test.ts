import { describe, expect, it } from 'vitest';
import { ConcurrencyLimit, ServiceBuilder } from 'actorwire';
import { around, boom, record, requestsOf, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();

describe('concurrencyLimit', () => {
  it('frees a permit on an answer, an error and a cancellation', () => {
    const { mock, call } = around(builder.concurrencyLimit(1));
    const calls = [1, 2, 3, 4].map((n) => call(n));
    expect(requestsOf(mock)).toEqual([1]);
    mock.take().respond('a');
    mock.take().fail(boom);
    expect(requestsOf(mock)).toEqual([1, 2, 3]);
    calls[2]!.cancel();
    expect(requestsOf(mock)).toEqual([1, 2, 3, 4]);
  });

  it('counts a stream until it ends', () => {
    const { mock, service, call } = around(builder.concurrencyLimit(1));
    call();
    const stream = mock.take();
    stream.emit('a');
    const ready = record(service.ready());
    expect(ready.done).toBe(false);
    stream.complete();
    expect(ready.done).toBe(true);
  });

  it('is not ready until the inner service is too', () => {
    const { mock, service, call } = around(builder.concurrencyLimit(1));
    mock.allow(1);
    call();
    const ready = record(service.ready());
    mock.take().respond('a');
    expect([service.isReady, ready.done]).toEqual([false, false]);
    mock.allow(1);
    expect([service.isReady, ready.done]).toEqual([true, true]);
  });

  it('can be shared by several services, first come first served', () => {
    const limit = new ConcurrencyLimit(1);
    const a = around(builder.concurrencyLimit(limit));
    const b = around(builder.concurrencyLimit(limit));
    a.call(1);
    b.call(2);
    a.call(3);
    expect([limit.active, limit.waiting, b.service.isReady]).toEqual([1, 2, false]);
    a.mock.take().respond('');
    expect([requestsOf(a.mock), requestsOf(b.mock)]).toEqual([[1], [2]]);
  });
});
