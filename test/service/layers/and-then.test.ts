import { of, range } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { ServiceBuilder } from 'actorwire';
import { advance, around, boom, record, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();
const delayed = <T>(value: T, ms: number) =>
  new Promise<T>((resolve) => setTimeout(resolve, ms, value));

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
