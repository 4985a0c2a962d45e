import { expect, it, vi } from 'vitest';
import { balance, ServiceBuilder, steer, type Service } from 'actorwire';
import { advance, around, boom, mockService, record, usePausedTime } from './support.js';

usePausedTime();
const builder = new ServiceBuilder();
const rejecting = (() => Promise.reject(boom)) as () => never;

function broken() {
  const mock = mockService();
  mock.fail(new Error('down'));
  return mock;
}

it.each<[string, () => Service<number, unknown>]>([
  ['onError of balance', () => balance([broken()], { onError: rejecting })],
  ['load of balance', () => balance([mockService(), mockService()], { load: rejecting })],
  ['pick of steer', () => steer([mockService()], rejecting)],
  ['mapRequest', () => builder.mapRequest(rejecting).serviceFn(() => 1)],
  ['mapResponse', () => builder.mapResponse(rejecting).serviceFn(() => 1)],
  ['mapResult', () => builder.mapResult(rejecting).serviceFn(() => 1)],
])('logs the rejection of an async %s', async (_, build) => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  record(build().call(1));
  await advance();
  expect(log.mock.calls).toEqual([['actorwire:', boom]]);
});

it('does not take the answer of another service for the yes of a filter', async () => {
  const isAllowed = builder.serviceFn(() => false);
  // @ts-expect-error -- A filter decides at once.
  const { call } = around(builder.filter((request) => isAllowed.call(request)));
  const seen = call();
  await advance();
  expect(seen.error).toMatchObject({ message: expect.stringContaining('returned a promise') });
});

it.each([
  ['gives', async () => boom],
  ['rejects with', rejecting],
])('fails a call with what an async mapError %s', async (_, map) => {
  const { mock, call } = around(builder.mapError(map));
  const seen = call();
  mock.take().fail(new Error('inner'));
  await advance();
  expect(seen.error).toBe(boom);
});
