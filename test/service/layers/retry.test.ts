import { describe, expect, it, vi } from 'vitest';
import { ActorwireError, ServiceBuilder } from 'actorwire';
import { MockService } from 'actorwire/testing';
import { advance, around, boom, explode, record, requestsOf, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();
const exact = { initial: 100, max: 300, random: () => 1 };

describe('retry', () => {
  it('makes as many calls in all as attempts, and gives the last error', async () => {
    let calls = 0;
    const service = builder.retry({ attempts: 3 }).serviceFn(() => Promise.reject(++calls));
    const seen = record(service.call(0));
    await advance(60_000);
    expect([calls, seen.error]).toEqual([3, 3]);
  });

  it.each([
    [1, [0, 100, 300, 600, 900]],
    [0.5, [0, 50, 150, 300, 450]],
  ])('doubles its wait up to the maximum, with jitter %d', async (jitter, expected) => {
    const times: number[] = [];
    const service = builder
      .retry({ attempts: 5, backoff: { ...exact, random: () => jitter } })
      .serviceFn(() => (times.push(performance.now()), explode()));
    record(service.call(0));
    await advance(1000);
    expect(times).toEqual(expected);
  });

  it.each(['INVALID', 'TOO_LARGE', 'UNAUTHORIZED', 'OUTCOME_UNKNOWN'])(
    'leaves %s alone',
    (code) => {
      const { mock, call } = around(builder.retry());
      const seen = call();
      mock.take().fail(new ActorwireError(code, ''));
      expect(seen.error).toMatchObject({ code });
    },
  );

  it('keeps the request if a policy gives undefined for it', async () => {
    const { mock, call } = around(
      builder.checkService<number, string>().retry({
        policy: ({ value }) => value === 'busy' && { request: undefined, delay: 1 },
      }),
    );
    call(10);
    mock.take().respond('busy');
    await advance(1);
    expect(requestsOf(mock)).toEqual([10, 10]);
  });

  it('lets a policy refuse a result, rewrite the request and choose the delay', async () => {
    const { mock, call } = around(
      builder.checkService<number, string>().retry({
        policy: ({ value }, request, attempt) =>
          value === 'busy' && { request: request + attempt, delay: 7000 },
      }),
    );
    const seen = call(10);
    mock.take().respond('busy');
    await advance(6999);
    expect(requestsOf(mock)).toEqual([10]);
    await advance(1);
    mock.take().respond('done');
    expect(requestsOf(mock)).toEqual([10, 11]);
    expect(seen).toMatchObject({ values: ['done'], done: true });
  });

  it('gives the refused result when no attempt is left', async () => {
    const service = builder.retry({ policy: () => true, backoff: false }).serviceFn(() => 'busy');
    expect(await service.call(0)).toBe('busy');
  });

  it('waits for readiness again', async () => {
    const { mock, call } = around(builder.retry({ backoff: exact }));
    mock.allow(1);
    call();
    mock.take().fail(boom);
    await advance(1000);
    expect(mock.calls.length).toBe(1);
    mock.allow(1);
    expect(mock.calls.length).toBe(2);
  });

  it('never repeats a stream that gave a value', () => {
    const { mock, call } = around(builder.retry());
    const seen = call();
    const stream = mock.take();
    stream.emit('a');
    stream.fail(boom);
    expect(seen).toMatchObject({ values: ['a'], error: boom });
  });

  it.each([exact, false as const])('stops when cancelled between attempts', async (backoff) => {
    const { mock, call } = around(builder.retry({ backoff }));
    const seen = call();
    mock.take().fail(boom);
    seen.cancel();
    expect(vi.getTimerCount()).toBe(0);
    await advance(1000);
    expect(mock.calls.length).toBe(1);
  });

  it('lets a timeout end endless retries that have no delay', async () => {
    vi.useRealTimers();
    const service = builder
      .timeout(5)
      .retry({ attempts: Infinity, backoff: false, budget: false })
      .serviceFn(explode);
    await expect(service.call(0)).rejects.toMatchObject({ code: 'TIMEOUT' });
    vi.useFakeTimers();
  });
});

describe('a retry of a service that is not ready', () => {
  const layers = builder.retry({ backoff: false }).timeout(50).rateLimit(1, 300);

  it('waits without spending attempts on timeouts', async () => {
    const { mock, call } = around(layers);
    const seen = call();
    mock.take().fail(boom);
    await advance(300);
    mock.take().respond('ok');
    expect(seen.values).toEqual(['ok']);
  });

  it('stops waiting when it is cancelled', async () => {
    const { mock, call } = around(layers);
    const seen = call();
    mock.take().fail(boom);
    await advance(100);
    seen.cancel();
    await advance(1000);
    expect(mock.calls.length).toBe(1);
  });

  it('fails if the service never will be', async () => {
    const { mock, call } = around(layers);
    const seen = call();
    mock.take().fail(new Error('first'));
    mock.fail(boom);
    await advance();
    expect(seen.error).toBe(boom);
  });
});

it('does not send a retry whose request was aborted while it waited for room', async () => {
  const mock = new MockService<{ signal?: AbortSignal }, string>();
  const service = new ServiceBuilder().retry({ backoff: false }).concurrencyLimit(1).service(mock);
  const leaving = new AbortController();
  const aborted = record(service.call({ signal: leaving.signal }));
  record(service.call({}));
  mock.calls[0]!.fail(boom);
  await advance();
  leaving.abort();
  mock.calls[1]!.respond('other');
  await advance();
  expect([mock.calls.length, aborted.error]).toEqual([2, leaving.signal.reason]);
});
