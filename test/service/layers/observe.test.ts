import { describe, expect, it, vi } from 'vitest';
import { ServiceBuilder, type CallReport } from 'actorwire';
import { advance, around, boom, explode, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();

describe('observe', () => {
  it('reports each call once, with its duration and outcome', async () => {
    const reports: CallReport[] = [];
    const { mock, call } = around(builder.observe((report) => reports.push(report)));
    const calls = [1, 2, 3, 4].map((n) => call(n));
    await advance(10);
    mock.take().respond('a');
    await advance(10);
    mock.take().fail(boom);
    mock.take().emit('b');
    calls.forEach((each) => each.cancel());
    expect(reports).toEqual([
      { request: 1, outcome: 'ok', duration: 10, value: 'a' },
      { request: 2, outcome: 'error', duration: 20, error: boom },
      { request: 3, outcome: 'ok', duration: 20, value: 'b' },
      { request: 4, outcome: 'cancelled', duration: 20 },
    ]);
  });

  it('logs what a hook throws when there is no call left to fail', async () => {
    const log = vi.spyOn(console, 'error').mockImplementation(() => {});
    around(builder.observe(explode)).call().cancel();
    around(builder.observe(async () => explode()))
      .call()
      .cancel();
    await advance();
    expect(log.mock.calls.map((args) => args[1])).toEqual([boom, boom]);
  });
});
