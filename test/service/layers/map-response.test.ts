import { map, range, retry, take } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { ServiceBuilder } from 'actorwire';
import { advance, around, boom, explode, record, requestsOf, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();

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
