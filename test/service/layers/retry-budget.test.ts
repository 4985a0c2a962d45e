import { describe, expect, it } from 'vitest';
import { RetryBudget, ServiceBuilder, type Service } from 'actorwire';
import { advance, boom, record, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();

describe('the retry budget', () => {
  function failing(budget?: RetryBudget) {
    const counter = { calls: 0 };
    const service = builder
      .retry({ attempts: Infinity, backoff: false, budget })
      .serviceFn((fails: boolean) => {
        counter.calls++;
        if (fails) throw boom;
      });
    const retriesAllowed = async () => {
      counter.calls = 0;
      await expect(service.call(true)).rejects.toBe(boom);
      return counter.calls - 1;
    };
    return { service, retriesAllowed };
  }
  const succeed = (service: Service<boolean, void>, count: number) => {
    for (let i = 0; i < count; i++) record(service.call(false));
  };

  it('is by default 10 a second over 10 s, plus 20% of calls', async () => {
    const { service, retriesAllowed } = failing();
    expect(await retriesAllowed()).toBe(100);
    succeed(service, 48);
    expect(await retriesAllowed()).toBe(10);
  });

  it('forgets retries after its period', async () => {
    const { retriesAllowed } = failing();
    await retriesAllowed();
    await advance(9999);
    expect(await retriesAllowed()).toBe(0);
    await advance(1);
    expect(await retriesAllowed()).toBe(100);
  });

  it('forgets calls after its period', async () => {
    const { service, retriesAllowed } = failing(new RetryBudget({ minPerSecond: 0, period: 1000 }));
    succeed(service, 100);
    await advance(5000);
    expect(await retriesAllowed()).toBe(0);
  });

  it('can be shared', async () => {
    const budget = new RetryBudget({ ratio: 0.5, minPerSecond: 0 });
    succeed(failing(budget).service, 9);
    expect(await failing(budget).retriesAllowed()).toBe(5);
  });
});
