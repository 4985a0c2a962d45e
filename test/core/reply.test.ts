import { getEventListeners } from 'node:events';
import { Reply, toReply } from 'actorwire';
import { EMPTY, firstValueFrom, map, NEVER, of, retry, Subject } from 'rxjs';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { gate, settle, watch } from '../actor/support.js';

const boom = new Error('boom');

test('is cold: each subscription sends, and awaiting sends once', async () => {
  let sent = 0;
  const reply = toReply(() => ++sent);
  expect(sent).toBe(0);
  expect([watch(reply).values, watch(reply).values]).toEqual([[1], [2]]);
  expect([await reply, await reply, await reply.catch(), await reply.finally()]).toEqual([
    3, 3, 3, 3,
  ]);
});

test('awaiting gives the last value, undefined included, or EMPTY', async () => {
  expect(await toReply(() => of(1, 2))).toBe(2);
  expect(await toReply(() => {})).toBeUndefined();
  await expect(toReply(() => EMPTY)).rejects.toMatchObject({ code: 'EMPTY' });
});

test('an error reaches catch, finally and retry', async () => {
  const produce = vi.fn(() => {
    throw boom;
  });
  const reply = toReply(produce);
  const onSettled = vi.fn();
  expect(await reply.catch((error) => error)).toBe(boom);
  await expect(reply.finally(onSettled)).rejects.toBe(boom);
  expect(watch(reply.pipe(retry(2))).error).toBe(boom);
  expect([produce.mock.calls.length, onSettled.mock.calls.length]).toEqual([4, 1]);
});

test('a reply that a handler returns stays a stream', () => {
  expect(watch(toReply(() => toReply(() => of(1, 2))).pipe(map(String))).values).toEqual([
    '1',
    '2',
  ]);
});

test('unsubscribing aborts the signal, even one that is read later', async () => {
  const signals: AbortSignal[] = [];
  watch(toReply(({ signal }) => (signals.push(signal), NEVER))).cancel();
  const later = gate();
  watch(toReply((context) => later.passed.then(() => signals.push(context.signal)))).cancel();
  later.open();
  await settle();
  expect(signals).toMatchObject([{ aborted: true }, { aborted: true }]);
});

test('completing leaves the signal alone', async () => {
  const seen = watch(toReply(async ({ signal }) => signal));
  await settle();
  expect(seen).toMatchObject({ values: [{ aborted: false }], completed: true });
});

test('leaves the signal quiet when a caller takes the only value and goes', async () => {
  const signal = await firstValueFrom(toReply(async (context) => context.signal));
  expect(signal.aborted).toBe(false);
});

test('stands where a Promise is asked for', async () => {
  const promise: Promise<number> = toReply(() => 1);
  expect(await promise).toBe(1);
});

describe('with', () => {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => void vi.useRealTimers());

  /** A reply that answers with what the test emits. */
  function pending() {
    const values = new Subject<number>();
    const signals: AbortSignal[] = [];
    return { values, signals, reply: toReply(({ signal }) => (signals.push(signal), values)) };
  }

  test('is a cold reply, whose time runs from each sending', async () => {
    const { reply, signals } = pending();
    const limited = reply.with({ timeout: 100 });
    vi.advanceTimersByTime(500);
    expect([limited instanceof Reply, signals]).toEqual([true, []]);
    const outcome = limited.catch((error) => error);
    vi.advanceTimersByTime(99);
    expect(signals).toMatchObject([{ aborted: false }]);
    vi.advanceTimersByTime(1);
    expect([await outcome, signals]).toMatchObject([{ code: 'TIMEOUT' }, [{ aborted: true }]]);
  });

  test("times a subscriber's first value, and an awaiter's last", async () => {
    const { reply, values } = pending();
    const limited = reply.with({ timeout: 100 }).with({});
    const [seen, outcome] = [watch(limited), limited.catch((error) => error)];
    values.next(1);
    vi.advanceTimersByTime(100);
    values.next(2);
    expect(seen).toMatchObject({ values: [1, 2], error: undefined });
    expect(await outcome).toMatchObject({ code: 'TIMEOUT' });
  });

  test("an abort cancels the work and fails with the signal's reason, also in mid-stream", () => {
    const { reply, values, signals } = pending();
    const controller = new AbortController();
    const seen = watch(reply.with({ signal: controller.signal }));
    values.next(1);
    controller.abort(boom);
    expect(seen).toMatchObject({ values: [1], error: boom });
    expect([signals[0]?.aborted, values.observed]).toEqual([true, false]);
  });

  test('sends nothing if the signal is aborted already', async () => {
    const { reply, signals } = pending();
    await expect(reply.with({ signal: AbortSignal.abort(boom) })).rejects.toBe(boom);
    expect(signals).toEqual([]);
  });

  test('cancels work that aborts the signal while it starts', () => {
    const controller = new AbortController();
    const values = new Subject();
    const reply = toReply(() => (controller.abort(boom), values));
    expect(watch(reply.with({ signal: controller.signal })).error).toBe(boom);
    expect(values.observed).toBe(false);
  });

  test('leaves no timer or listener, however the call ends', async () => {
    const options = { signal: new AbortController().signal, timeout: 100 };
    expect(await toReply(() => 1).with(options)).toBe(1);
    await expect(toReply(() => Promise.reject(boom)).with(options)).rejects.toBe(boom);
    watch(pending().reply.with(options)).cancel();
    expect([vi.getTimerCount(), getEventListeners(options.signal, 'abort')]).toEqual([0, []]);
  });

  test('refuses bad options at once', () => {
    const { reply } = pending();
    expect(() => reply.with({ timeout: 0 })).toThrow('timeout must be above 0');
    expect(() => reply.with({ signal: new AbortController() as never })).toThrow('an AbortSignal');
  });
});
