import { describe, expect, it, vi } from 'vitest';
import * as z from 'zod';
import { ServiceBuilder } from 'actorwire';
import { advance, around, requestsOf, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();
const delayed = <T>(value: T, ms: number) =>
  new Promise<T>((resolve) => setTimeout(resolve, ms, value));

describe('filter and filterAsync', () => {
  it.each([builder.filter((n: number) => n > 0), builder.filterAsync(async (n: number) => n > 0)])(
    'keep refused requests from the service',
    async (layers) => {
      const { mock, call } = around(layers);
      const refused = call(-1);
      call(1);
      await advance();
      expect(refused.error).toMatchObject({ code: 'INVALID', expose: true });
      expect(requestsOf(mock)).toEqual([1]);
    },
  );

  it('do not take a promise for a yes', () => {
    // @ts-expect-error An async check needs filterAsync.
    const { mock, call } = around(builder.filter(async () => false));
    expect(call().error).toMatchObject({ code: 'INVALID' });
    expect(mock.calls).toEqual([]);
  });

  it('abort a check whose call is cancelled', async () => {
    const signals: AbortSignal[] = [];
    const { mock, call } = around(
      builder.filterAsync((_, { signal }) => (signals.push(signal), delayed(true, 10))),
    );
    call().cancel();
    await advance(10);
    expect([signals[0]?.aborted, mock.calls]).toEqual([true, []]);
  });
});

describe('validation', () => {
  const service = builder
    .validateRequest(z.object({ id: z.string().transform(Number) }))
    .validateResponse(z.int())
    .serviceFn(({ id }) => id / 2);

  it('passes on what the schemas give', async () => {
    expect(await service.call({ id: '4' })).toBe(2);
  });

  it('shows a client what was wrong with its request, but not with the response', async () => {
    // @ts-expect-error The id is a string.
    await expect(service.call({ id: 4 })).rejects.toMatchObject({
      code: 'INVALID',
      expose: true,
      issues: [{ path: ['id'] }],
    });
    await expect(service.call({ id: '3' })).rejects.toMatchObject({
      code: 'INVALID',
      expose: false,
    });
  });
});

it('validateResponse releases a Response that it refuses', async () => {
  const cancel = vi.fn();
  const service = new ServiceBuilder()
    .validateResponse(z.instanceof(Response).refine(({ ok }) => ok))
    .serviceFn(() => new Response(new ReadableStream({ cancel }), { status: 502 }));
  await expect(service.call(undefined)).rejects.toMatchObject({ code: 'INVALID' });
  expect(cancel).toHaveBeenCalledOnce();
});
