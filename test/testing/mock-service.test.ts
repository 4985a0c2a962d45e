import { firstValueFrom } from 'rxjs';
import { expect, it } from 'vitest';
import { MockService } from 'actorwire/testing';

const boom = new Error('boom');

it('hands out calls in order, to be answered or failed', async () => {
  const mock = new MockService<string, number>();
  const early = mock.next();
  const replies = Promise.allSettled([mock.call('a'), mock.call('b')]);
  (await early).respond(1);
  (await mock.next()).fail(boom);
  expect(await replies).toMatchObject([{ value: 1 }, { reason: boom }]);
  expect(mock.calls.map((call) => call.request)).toEqual(['a', 'b']);
  expect(() => mock.take()).toThrow(expect.objectContaining({ code: 'EMPTY' }));
});

it('lets only the allowed number of calls arrive', async () => {
  const mock = new MockService().allow(1);
  mock.call(1).subscribe();
  mock.call(2).subscribe();
  expect([mock.active, mock.isReady]).toEqual([1, false]);
  const ready = mock.ready().then();
  mock.allow(2);
  await ready;
  expect([mock.active, mock.isReady]).toEqual([2, true]);
  expect(() => mock.allow(-1)).toThrow('whole number');
});

it('streams, and notes a cancellation', () => {
  const mock = new MockService();
  const values: unknown[] = [];
  const subscription = mock.call(1).subscribe((value) => values.push(value));
  const call = mock.take();
  call.emit('a');
  subscription.unsubscribe();
  call.respond('b');
  expect([values, call.cancelled, mock.active]).toEqual([['a'], true, 0]);
});

it('does not call an answered call cancelled', async () => {
  const mock = new MockService();
  const first = firstValueFrom(mock.call(1));
  mock.take().respond('a');
  expect([await first, mock.calls[0]?.cancelled]).toEqual(['a', false]);
});

it('fails waiting and later calls once broken', async () => {
  const mock = new MockService().allow(0);
  const waiting = mock.call(1).then();
  mock.fail(boom);
  for (const reply of [waiting, mock.call(2), mock.ready()]) await expect(reply).rejects.toBe(boom);
});
