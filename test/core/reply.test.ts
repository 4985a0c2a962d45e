import { toReply } from 'actorwire';
import { EMPTY, firstValueFrom, map, NEVER, of, retry } from 'rxjs';
import { expect, test, vi } from 'vitest';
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
