import { Subject } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { balance, type EndpointChange } from 'actorwire';
import { advance, boom, mockService, record, requestsOf, usePausedTime } from '../support.js';

usePausedTime();
const mocks = () => [mockService(), mockService(), mockService()] as const;

describe('choosing', () => {
  it('takes the endpoint with fewer pending calls', () => {
    const [a, b] = mocks();
    const service = balance([a, b]);
    for (let n = 0; n < 6; n++) record(service.call(n));
    expect([a.active, b.active]).toEqual([3, 3]);
    for (const call of a.calls) call.respond('');
    for (let n = 0; n < 3; n++) record(service.call(n));
    expect([a.active, b.active]).toEqual([3, 3]);
  });

  it('compares two different endpoints, not all of them', () => {
    const all = mocks();
    const draws = [0, 0, 0, 0.9, 0.4, 0, 0.4, 0.9, 0.9, 0, 0.9, 0.9];
    const service = balance(all, {
      load: (endpoint) => all.findIndex((one) => one === endpoint),
      random: () => draws.shift()!,
    });
    for (let n = 0; n < 6; n++) record(service.call(n));
    expect(all.map((mock) => mock.active)).toEqual([4, 2, 0]);
  });

  it('ignores pending calls under a constant load', () => {
    const [a, b] = mocks();
    const service = balance([a, b], { load: () => 1, random: () => 0 });
    for (let n = 0; n < 4; n++) record(service.call(n));
    expect([a.active, b.active]).toEqual([4, 0]);
  });

  it('weighs pending calls by peak latency, which fades', async () => {
    const [slow, quick] = mocks();
    const service = balance([slow, quick], {
      load: 'peakEwma',
      initialLatency: 1,
      decay: 10_000,
      random: () => 0,
    });
    record(service.call(0));
    record(service.call(0));
    await advance(10);
    quick.take().respond('');
    await advance(35);
    slow.take().respond('');
    for (let n = 0; n < 5; n++) record(service.call(n));
    expect([requestsOf(slow), quick.active]).toEqual([[0, 4], 4]);

    slow.take().respond('');
    await advance(60_000);
    for (const call of quick.calls) call.respond('');
    record(service.call(5));
    expect(requestsOf(slow)).toEqual([0, 4, 5]);
  });

  it('uses only ready endpoints, and waits in order for the first to become so', () => {
    const all = mocks();
    all.forEach((mock) => mock.allow(0));
    all[2].allow(2);
    const service = balance(all);
    for (let n = 0; n < 4; n++) record(service.call(n));
    expect(service.isReady).toBe(false);
    all[1].allow(1);
    all[0].allow(1);
    expect(all.map(requestsOf)).toEqual([[3], [2], [0, 1]]);
  });
});

describe('endpoints', () => {
  function discovered() {
    const changes = new Subject<EndpointChange<number, string>>();
    return { changes, service: balance(changes) };
  }

  it('come, are replaced and go, without harm to running calls', () => {
    const [a, b] = mocks();
    const { changes, service } = discovered();
    const first = record(service.call(1));
    changes.next({ type: 'insert', key: 'x', service: a });
    changes.next({ type: 'insert', key: 'x', service: b });
    record(service.call(2));
    record(service.call(3));
    changes.next({ type: 'remove', key: 'x' });
    a.take().respond('late');
    expect([requestsOf(a), requestsOf(b), service.isReady, first.values]).toEqual([
      [1],
      [2, 3],
      false,
      ['late'],
    ]);
  });

  it('are dropped and reported when they fail, until none is left', () => {
    const [a, b] = mocks();
    const onError = vi.fn();
    const service = balance([a.allow(0), b.allow(0)], { onError });
    const waiting = record(service.call(1));
    a.fail(boom);
    expect(onError.mock.calls).toMatchObject([[{ cause: boom }]]);
    expect(waiting.error).toBeUndefined();
    b.fail(boom);
    expect(waiting.error).toMatchObject({ code: 'UNAVAILABLE', cause: boom });
  });

  it('stay after their source completes, but not after it fails', () => {
    const [completed, failed] = [discovered(), discovered()];
    for (const { changes } of [completed, failed])
      changes.next({ type: 'insert', key: 1, service: mockService() });
    completed.changes.complete();
    failed.changes.error(boom);
    expect(completed.service.isReady).toBe(true);
    expect(record(failed.service.call(1)).error).toMatchObject({
      code: 'UNAVAILABLE',
      cause: boom,
    });
  });

  it('are no longer followed after disposal', async () => {
    const { changes, service } = discovered();
    const waiting = record(service.call(1));
    await service[Symbol.asyncDispose]();
    expect(changes.observed).toBe(false);
    expect([waiting, record(service.call(2))]).toMatchObject([
      { error: { code: 'CLOSED' } },
      { error: { code: 'CLOSED' } },
    ]);
  });

  it('cannot be an empty list', () => {
    expect(() => balance([])).toThrow('above 0');
  });
});
