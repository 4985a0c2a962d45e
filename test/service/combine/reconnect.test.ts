import { describe, expect, it } from 'vitest';
import { ActorwireError, reconnect } from 'actorwire';
import { advance, boom, mockService, record, requestsOf, usePausedTime } from '../support.js';

usePausedTime();

describe('reconnect', () => {
  function reconnecting(failures = 0) {
    const made: { mock: ReturnType<typeof mockService>; signal: AbortSignal }[] = [];
    const service = reconnect(async ({ signal }) => {
      await new Promise((resolve) => setTimeout(resolve, 10));
      if (failures-- > 0) throw boom;
      made.push({ mock: mockService(), signal });
      return made.at(-1)!.mock;
    });
    const call = async (...requests: number[]) => {
      const calls = requests.map((n) => record(service.call(n)));
      await advance(10);
      return calls;
    };
    return { made, service, call, served: () => made.map(({ mock }) => requestsOf(mock)) };
  }

  it('connects once, when first needed', async () => {
    const { call, served } = reconnecting();
    await advance(100);
    expect(served()).toEqual([]);
    await call(1, 2);
    await call(3);
    expect(served()).toEqual([[1, 2, 3]]);
  });

  it('fails the calls that waited for a failed connection, and tries again for the next', async () => {
    const { call, served } = reconnecting(1);
    expect(await call(1, 2)).toMatchObject([{ error: boom }, { error: boom }]);
    await call(3);
    expect(served()).toEqual([[3]]);
  });

  it('does not fail ready() for that, so a balancer keeps it', async () => {
    const ready = record(reconnecting(1).service.ready());
    await advance(10);
    expect(ready.done).toBe(true);
  });

  it('moves waiting calls to a new connection when the old one breaks', async () => {
    const { made, call, served } = reconnecting();
    await call(1);
    made[0]!.mock.allow(0);
    await call(2);
    made[0]!.mock.fail(boom);
    await advance(10);
    expect(served()).toEqual([[1], [2]]);
    expect(made.map(({ signal }) => signal.aborted)).toEqual([true, false]);
  });

  it('looks ready again when the connection broke unseen', async () => {
    const { made, service, call, served } = reconnecting();
    await call(1);
    made[0]!.mock.fail(boom);
    expect(service.isReady).toBe(true);
    await call(2);
    expect(served()).toEqual([[1], [2]]);
  });

  it('reconnects after a call fails with CLOSED, and after no other error', async () => {
    const { made, call, served } = reconnecting();
    await call(1);
    made[0]!.mock.take().fail(boom);
    await call(2);
    made[0]!.mock.take().fail(new ActorwireError('CLOSED', ''));
    await call(3);
    expect(served()).toEqual([[1, 2], [3]]);
  });

  it('does not spin on services that are broken from the start', async () => {
    const broken = mockService();
    broken.fail(boom);
    await expect(reconnect(() => broken).call(1)).rejects.toBe(boom);
  });

  it('fails calls and aborts the signal when closed', async () => {
    const { made, service, call } = reconnecting();
    await call(1);
    made[0]!.mock.allow(0);
    const [waiting] = await call(2);
    await service.close();
    for (const seen of [waiting!, record(service.call(3)), record(service.ready())]) {
      expect(seen.error).toMatchObject({ code: 'CLOSED' });
    }
    expect([made[0]!.signal.aborted, made.length]).toEqual([true, 1]);
  });
});
