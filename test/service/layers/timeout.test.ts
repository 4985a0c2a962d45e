import { describe, expect, it, vi } from 'vitest';
import { ServiceBuilder } from 'actorwire';
import { advance, around, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();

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
