import { map, of, range, retry, take } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import * as z from 'zod';
import { ServiceBuilder, type CallReport } from 'actorwire';
import { advance, around, boom, explode, record, requestsOf, usePausedTime } from './support.js';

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

describe('mappers', () => {
  it('change the request on the way in and each value on the way out', () => {
    const service = builder
      .mapRequest((text: string) => text.length)
      .mapResponse((n: number) => `#${n}`)
      .serviceFn((length) => range(1, length));
    expect(record(service.call('abc')).values).toEqual(['#1', '#2', '#3']);
  });

  it('can wait for the new request', async () => {
    const service = builder.mapRequestAsync(async (n: number) => n + 1).serviceFn((n) => n * 2);
    expect(await service.call(1)).toBe(4);
  });

  it('replace an error', async () => {
    const service = builder.mapError((cause) => ({ cause })).serviceFn(explode);
    await expect(service.call(0)).rejects.toEqual({ cause: boom });
  });

  it.each([
    builder.mapResult(({ ok }) => (ok ? explode() : 'recovered')),
    builder.mapResultAsync(async ({ ok }) => (ok ? explode() : 'recovered')),
  ])('turn an error into a value and a value into an error', async (layers) => {
    const { mock, call } = around(layers);
    const calls = [call(), call()];
    mock.take().fail(new Error('inner'));
    mock.take().emit('value');
    await advance();
    expect(calls).toMatchObject([{ values: ['recovered'], done: true }, { error: boom }]);
    expect(mock.active).toBe(0);
  });
});

describe('andThen', () => {
  it('runs one step at a time, and keeps an error behind earlier values', async () => {
    const { mock, call } = around(
      builder.andThen((text: string) => delayed(`${text}!`, text.length)),
    );
    const seen = call();
    const stream = mock.take();
    stream.emit('slowest');
    stream.emit('a');
    stream.fail(boom);
    await advance(8);
    expect(seen).toMatchObject({ values: ['slowest!', 'a!'], error: boom });
  });

  it('passes on all values of a step that streams', () => {
    const service = builder.andThen((n: number) => of(n, -n)).serviceFn(() => of(1, 2));
    expect(record(service.call(0))).toMatchObject({ values: [1, -1, 2, -2], done: true });
  });

  it('aborts the running step on cancellation', () => {
    const signals: AbortSignal[] = [];
    const service = builder
      .andThen((_, { signal }) => new Promise(() => signals.push(signal)))
      .serviceFn(() => 1);
    record(service.call(0)).cancel();
    expect(signals[0]?.aborted).toBe(true);
  });

  it('refuses to fall endlessly behind an Observable', () => {
    const service = builder
      .andThen(() => new Promise(() => {}))
      .serviceFn(() => range(0, Infinity));
    expect(record(service.call(0)).error).toMatchObject({ code: 'OVERLOADED' });
  });
});

describe('mapReply', () => {
  it('applies any operator', () => {
    const service = builder
      .mapReply(take(2))
      .mapReply(map((n: number) => n * 10))
      .serviceFn(() => range(1, Infinity));
    expect(record(service.call(0))).toMatchObject({ values: [10, 20], done: true });
  });

  it('sends the request again for an operator that resubscribes', () => {
    const { mock, call } = around(builder.mapReply(retry(1)));
    call(4);
    mock.take().fail(boom);
    expect(requestsOf(mock)).toEqual([4, 4]);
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
