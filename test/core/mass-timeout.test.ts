import { ServiceBuilder } from 'actorwire';
import { expect, it, vi } from 'vitest';
import { fakeClock, upTo } from '../support/channel.js';

it('calls that time out together start none of those that wait behind a limit', async () => {
  fakeClock();
  const handler = vi.fn((_n: number) => new Promise(() => {}));
  const service = new ServiceBuilder().timeout(50).concurrencyLimit(2).serviceFn(handler);
  const outcomes = Promise.all(upTo(100).map((n) => service.call(n).catch((error) => error)));
  vi.advanceTimersByTime(50);

  expect(await outcomes).toMatchObject(upTo(100).map(() => ({ code: 'TIMEOUT' })));
  expect(handler).toHaveBeenCalledTimes(2);
});
