import type { Observable } from 'rxjs';
import { afterEach, beforeEach, expect, vi } from 'vitest';
import type { Service } from 'actorwire';
import { MockService } from 'actorwire/testing';

/** Pauses time for each test, and fails one that leaves a timer behind. */
export function usePausedTime() {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => {
    const left = vi.getTimerCount();
    vi.useRealTimers();
    vi.restoreAllMocks();
    expect(left, 'timers left behind').toBe(0);
  });
}

export const advance = (ms = 0) => vi.advanceTimersByTimeAsync(ms);

/** Subscribes, and keeps all that comes. */
export function record<T>(reply: Observable<T>) {
  const seen = { values: [] as T[], error: undefined as unknown, done: false, cancel: () => {} };
  const subscription = reply.subscribe({
    next: (value) => seen.values.push(value),
    error: (error: unknown) => (seen.error = error),
    complete: () => (seen.done = true),
  });
  seen.cancel = () => subscription.unsubscribe();
  return seen;
}

export const mockService = () => new MockService<number, string>();

/** A mock inside some layers. */
export function around(builder: {
  service(inner: Service<number, string>): Service<number, string>;
}) {
  const mock = mockService();
  const service = builder.service(mock);
  return { mock, service, call: (request = 0) => record(service.call(request)) };
}

export const requestsOf = <T>(mock: { calls: readonly { request: T }[] }) =>
  mock.calls.map((call) => call.request);

export const boom = new Error('boom');

export function explode(): never {
  throw boom;
}
