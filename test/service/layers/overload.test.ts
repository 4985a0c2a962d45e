import { describe, expect, it } from 'vitest';
import { Reply, ServiceBuilder, toReply } from 'actorwire';
import { around, boom, record, requestsOf, usePausedTime } from '../support.js';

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
