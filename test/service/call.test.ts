import { NEVER, of } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { callAll, ServiceBuilder, serviceFn } from 'actorwire';
import { advance, explode, record, usePausedTime } from './support.js';

usePausedTime();
const builder = new ServiceBuilder();
const after = <T>(delay: number, value: T) =>
  new Promise<T>((resolve) => setTimeout(resolve, delay, value));

describe('a Response that no caller will get is released', () => {
  it.each<[string, (dropped: Response) => Promise<unknown>]>([
    [
      'when it is retried',
      async (dropped) => {
        const answers = [dropped, new Response('kept')];
        const service = builder
          .retry({ backoff: false, policy: ({ value }) => value === dropped })
          .serviceFn(() => answers.shift()!);
        expect(await (await service.call()).text()).toBe('kept');
      },
    ],
    [
      'when it comes after a timeout',
      async (dropped) =>
        record(
          builder
            .timeout(1)
            .serviceFn(() => after(2, dropped))
            .call(),
        ),
    ],
    [
      'when it loses to its duplicate',
      async (dropped) => {
        const answers = [() => 'sample', () => after(50, dropped), () => 'winner'];
        const service = builder
          .hedge({ minSamples: 1, period: 100 })
          .serviceFn(() => answers.shift()!());
        await service.call();
        await advance(100);
        record(service.call());
      },
    ],
    [
      'when a policy throws',
      async (dropped) =>
        record(
          builder
            .retry({ policy: explode })
            .serviceFn(() => dropped)
            .call(),
        ),
    ],
    [
      'when isFailure throws',
      async (dropped) =>
        record(
          builder
            .circuitBreaker({ isFailure: explode })
            .serviceFn(() => dropped)
            .call(),
        ),
    ],
    [
      'when it waits for a step',
      async (dropped) =>
        record(
          builder
            .andThen(() => NEVER)
            .serviceFn(() => of(1, dropped))
            .call(),
        ).cancel(),
    ],
    [
      'when it waits for its turn in callAll',
      async (dropped) =>
        record(
          callAll(
            serviceFn((n: number) => (n ? dropped : NEVER)),
            [0, 1],
          ),
        ).cancel(),
    ],
  ])('%s', async (_, drop) => {
    const cancel = vi.fn();
    await drop(new Response(new ReadableStream({ cancel })));
    await advance(100);
    expect(cancel).toHaveBeenCalledOnce();
  });

  it('in silence, if its fetch was aborted', async () => {
    const log = vi.spyOn(console, 'error');
    const failed = new Response(new ReadableStream({ start: (body) => body.error(new Error()) }));
    record(
      builder
        .timeout(1)
        .serviceFn(() => after(2, failed))
        .call(),
    );
    await advance(2);
    expect([failed.bodyUsed, log.mock.calls]).toEqual([true, []]);
  });
});

it('the last Response of a retry is left whole', async () => {
  const service = builder
    .retry({ backoff: false, policy: () => true })
    .serviceFn(() => new Response('last'));
  expect(await (await service.call()).text()).toBe('last');
});
