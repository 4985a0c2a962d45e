import { describe, expect, it, vi } from 'vitest';
import { ConcurrencyLimit, Reply, ServiceBuilder, toReply } from 'actorwire';
import { advance, around, boom, record, requestsOf, usePausedTime } from './support.js';

usePausedTime();
const builder = new ServiceBuilder();

describe('buffer', () => {
  it.each([
    ['outside', builder.buffer(100).concurrencyLimit(10), 110],
    ['inside', builder.concurrencyLimit(10).buffer(100), 10],
  ])('%s a concurrency limit admits as many calls as in tower', (_, layers, admitted) => {
    const { mock, service, call } = around(layers);
    let count = 0;
    for (; service.isReady && count < 200; count++) call();
    expect([count, mock.active]).toEqual([admitted, 10]);
  });

  it('serves calls past its capacity in their turn', () => {
    const { mock, call } = around(builder.buffer(1));
    mock.allow(0);
    [1, 2, 3].forEach((n) => call(n));
    mock.allow(2);
    call(4);
    expect(requestsOf(mock)).toEqual([1, 2]);
    mock.allow(2);
    expect(requestsOf(mock)).toEqual([1, 2, 3, 4]);
  });

  it('gives the slot of a cancelled call to whoever waits for readiness', () => {
    const { mock, service, call } = around(builder.buffer(1));
    mock.allow(0);
    const waiting = call();
    const ready = record(service.ready());
    expect(ready.done).toBe(false);
    waiting.cancel();
    expect(ready.done).toBe(true);
    mock.allow(1);
    expect(mock.calls).toEqual([]);
  });

  it('stops looking ready once the inner service has failed', () => {
    const { mock, service, call } = around(builder.buffer(5));
    mock.fail(boom);
    expect(call().error).toBe(boom);
    expect(service.isReady).toBe(false);
    expect(record(service.ready()).error).toBe(boom);
  });

  it('does not spin on a service whose ready() and isReady disagree', async () => {
    const service = builder.buffer(1).service({
      call: (n: number) => toReply(() => n),
      isReady: false,
      ready: (): Reply<void> => toReply(() => {}),
    });
    expect(await service.call(7)).toBe(7);
  });
});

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

describe('loadShed', () => {
  it('refuses only while the inner service is not ready', () => {
    const { mock, service, call } = around(builder.loadShed().concurrencyLimit(1));
    call(1);
    expect(call(2).error).toMatchObject({ code: 'OVERLOADED' });
    expect(service.isReady).toBe(true);
    mock.take().respond('');
    call(3);
    expect(requestsOf(mock)).toEqual([1, 3]);
  });

  it('does not call a broken service overloaded', () => {
    const { mock, call } = around(builder.loadShed());
    mock.fail(boom);
    expect(call().error).toBe(boom);
  });
});

describe('timeout', () => {
  it('cancels the inner call', async () => {
    const { mock, call } = around(builder.timeout(100));
    const late = call();
    await advance(99);
    expect(late.error).toBeUndefined();
    await advance(1);
    expect(late.error).toMatchObject({ code: 'TIMEOUT' });
    expect(mock.take().cancelled).toBe(true);
  });

  it('covers a wait inside it, but not one outside', async () => {
    const inside = around(builder.timeout(100).buffer(1));
    const outside = around(builder.buffer(1).timeout(100));
    const calls = [inside, outside].map(({ mock, call }) => (mock.allow(0), call()));
    await advance(100);
    expect(calls).toMatchObject([{ error: { code: 'TIMEOUT' } }, { error: undefined }]);
    expect(inside.service.isReady).toBe(true);
  });

  it('lets a stream run on after its first value', async () => {
    const { mock, call } = around(builder.timeout(100));
    const stream = call();
    mock.take().emit('a');
    await advance(1000);
    expect(stream).toMatchObject({ values: ['a'], error: undefined });
  });

  it('gives each call its own deadline on one timer', async () => {
    const { call } = around(builder.timeout(100));
    const first = call();
    await advance(40);
    const second = call();
    expect(vi.getTimerCount()).toBe(1);
    await advance(60);
    expect([first, second]).toMatchObject([{ error: { code: 'TIMEOUT' } }, { error: undefined }]);
    await advance(40);
    expect(second.error).toMatchObject({ code: 'TIMEOUT' });
  });

  describe('in a tight loop', () => {
    const nextTurn = (
      (real) => () =>
        new Promise((resolve) => real(resolve))
    )(setImmediate);
    function afterTightLoop() {
      let now = 0;
      vi.spyOn(performance, 'now').mockImplementation(() => (now += 0.001));
      const setup = around(builder.timeout(100));
      const armed = vi.spyOn(globalThis, 'setTimeout');
      for (let i = 0; i < 1000; i++) setup.call().cancel();
      expect(armed.mock.calls.length).toBeLessThan(100);
      vi.restoreAllMocks();
      return setup;
    }

    it('reuses its timer, and frees it when the event loop turns', async () => {
      afterTightLoop();
      await nextTurn();
      expect(vi.getTimerCount()).toBe(0);
    });

    it('still times out the call that follows', async () => {
      const late = afterTightLoop().call();
      await nextTurn();
      await advance(100);
      expect(late.error).toMatchObject({ code: 'TIMEOUT' });
    });
  });
});
