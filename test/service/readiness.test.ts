import { describe, expect, it } from 'vitest';
import {
  Actor,
  ActorSystem,
  balance,
  ConcurrencyLimit,
  ServiceBuilder,
  steer,
  type Layer,
} from 'actorwire';
import { builder, from, LAYERS } from './all-layers.js';
import { advance, around, boom, mockService, record, usePausedTime } from './support.js';

usePausedTime();

// A service that reconnects is never gone for good.
const PASSING = Object.entries<Layer<number, string>>(LAYERS).filter(
  ([name]) => name !== 'reconnect',
);

describe.each(PASSING)('%s', (name, layer) => {
  it.each([
    ['alone', from(builder)],
    ['behind a buffer', from(builder.buffer(5))],
    ['behind loadShed', from(builder.loadShed())],
  ])('%s is not ready once the inner service is gone', async (_, outer) => {
    const mock = mockService();
    const service = outer(layer(mock));
    await advance();
    mock.fail(boom);
    expect(service.isReady).toBe(false);
    expect(record(service.ready()).error).toMatchObject(
      name === 'balance' ? { cause: boom } : boom,
    );
  });
});

it('a buffer over a stopped actor fails with CLOSED', async () => {
  class Job extends Actor<Job> {
    run() {}
  }
  const job = new ActorSystem().spawn(() => new Job());
  const service = new ServiceBuilder().buffer(5).service(job.service('run'));
  await job.stop();
  await expect(service.ready()).rejects.toMatchObject({ code: 'CLOSED' });
});

it.each([
  ['a rate limit', builder.rateLimit(1, 3_600_000)],
  ['a buffered rate limit', builder.buffer(5).rateLimit(1, 3_600_000)],
])('%s does not wait out its window for a service that is gone', (_, layers) => {
  const { mock, service, call } = around(layers);
  const [, waiting] = [call(), call()];
  mock.fail(boom);
  expect([record(service.ready()).error, waiting.error]).toEqual([boom, boom]);
});

it('a limit that others have filled does not hide a service that is gone', () => {
  const limited = builder.concurrencyLimit(new ConcurrencyLimit(1));
  const [busy, gone] = [around(limited), around(limited)];
  busy.call();
  gone.mock.fail(boom);
  expect(record(gone.service.ready()).error).toBe(boom);
  expect(record(steer([busy.service, gone.service], () => 0).ready()).error).toBe(boom);
});

it('a balancer passes over a buffer whose service is gone', () => {
  const [gone, healthy] = [around(builder.buffer(5)), mockService()];
  gone.mock.fail(boom);
  const service = balance([gone.service, healthy], { random: () => 0 });
  expect([record(service.call(1)).error, healthy.active]).toEqual([undefined, 1]);
});
