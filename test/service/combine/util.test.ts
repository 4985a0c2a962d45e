import { describe, expect, it } from 'vitest';
import { oneshot, optionalService, pendingService, ServiceBuilder } from 'actorwire';
import {
  advance,
  around,
  boom,
  mockService,
  record,
  requestsOf,
  usePausedTime,
} from '../support.js';

usePausedTime();

describe('pendingService', () => {
  it('holds calls in order until the service is built', async () => {
    const mock = mockService();
    const service = pendingService(
      new Promise<typeof mock>((resolve) => setTimeout(resolve, 10, mock)),
    );
    [1, 2].forEach((n) => record(service.call(n)));
    expect(service.isReady).toBe(false);
    await advance(10);
    expect([requestsOf(mock), service.isReady]).toEqual([[1, 2], true]);
  });

  it('fails every call if building fails', async () => {
    const service = pendingService<number, string>(Promise.reject(boom));
    await expect(service.call(1)).rejects.toBe(boom);
    await expect(service.ready()).rejects.toBe(boom);
  });
});

it('optionalService calls a service that is there, and refuses otherwise', () => {
  const mock = mockService();
  record(optionalService(mock).call(1));
  const absent = optionalService<number, string>(undefined);
  expect([requestsOf(mock), absent.isReady]).toEqual([[1], true]);
  expect(record(absent.call(1)).error).toMatchObject({ code: 'UNAVAILABLE' });
});

it('oneshot waits for readiness before it calls', async () => {
  const { mock, service } = around(new ServiceBuilder().timeout(10));
  mock.allow(0);
  const seen = record(oneshot(service, 1));
  await advance(100);
  mock.allow(1).take().respond('a');
  expect(seen).toMatchObject({ values: ['a'], done: true });
});
