import { expect, it } from 'vitest';
import { ActorwireError, balance, ServiceBuilder, type CircuitBreakerOptions } from 'actorwire';
import { advance, around, boom, mockService, record, usePausedTime } from '../support.js';

usePausedTime();

function breaker(options: CircuitBreakerOptions<string> = {}) {
  const states: string[] = [];
  const setup = around(
    new ServiceBuilder().circuitBreaker({
      maxFailures: 2,
      resetTimeout: 100,
      onStateChange: (state) => states.push(state),
      ...options,
    }),
  );
  const fail = (error: unknown = boom) => (setup.call(), setup.mock.take().fail(error));
  const answer = (value = '') => (setup.call(), setup.mock.take().respond(value));
  const open = () => (fail(), fail());
  return { ...setup, states, fail, answer, open };
}

it('opens only after failures in a row, and then refuses at once', () => {
  const { mock, call, states, fail, answer } = breaker();
  fail();
  answer();
  fail();
  expect(states).toEqual([]);
  fail();
  expect(call().error).toMatchObject({ code: 'UNAVAILABLE' });
  expect([states, mock.calls.length]).toEqual([['open'], 4]);
});

it('gives the last failure as the cause of its refusal', () => {
  const { call, fail, answer } = breaker({ isFailure: () => true });
  answer('first');
  fail();
  expect(call().error).toMatchObject({ code: 'UNAVAILABLE', cause: boom });
  const byValue = breaker({ isFailure: () => true, maxFailures: 1 });
  byValue.answer('bad');
  expect(byValue.call().error).toMatchObject({ cause: 'bad' });
});

it('lets one trial through after the reset timeout, and closes if it succeeds', async () => {
  const { mock, call, states, open, fail } = breaker();
  open();
  await advance(99);
  expect(call().error).toBeDefined();
  await advance(1);
  expect([call(), call()]).toMatchObject([
    { error: undefined },
    { error: { code: 'UNAVAILABLE' } },
  ]);
  mock.take().respond('');
  fail();
  expect(states).toEqual(['open', 'halfOpen', 'closed']);
});

it('opens again if the trial fails, and allows another if it is cancelled', async () => {
  const { mock, call, states, open, fail } = breaker();
  open();
  await advance(100);
  call().cancel();
  mock.take();
  fail();
  expect(states).toEqual(['open', 'halfOpen', 'open']);
  expect(call().error).toMatchObject({ code: 'UNAVAILABLE' });
});

it('does not take a call from before it opened for the trial', async () => {
  const { mock, call, states, open } = breaker();
  call();
  const old = mock.take();
  open();
  await advance(100);
  call();
  old.respond('');
  expect(states).toEqual(['open', 'halfOpen']);
});

it('cannot be opened by bad requests', () => {
  const { states, fail } = breaker();
  for (let i = 0; i < 5; i++) fail(new ActorwireError('INVALID', ''));
  expect(states).toEqual([]);
});

it('can count results as failures', () => {
  const { states, answer } = breaker({ isFailure: ({ value }) => value === 'bad' });
  answer('bad');
  answer('bad');
  expect(states).toEqual(['open']);
});

it('can make calls wait for the trial instead', async () => {
  const { mock, service, call, open } = breaker({ whenOpen: 'wait' });
  open();
  [1, 2, 3].forEach((n) => call(n));
  expect([service.isReady, mock.active]).toEqual([false, 0]);
  await advance(100);
  expect(mock.active).toBe(1);
  mock.take().respond('');
  expect(mock.active).toBe(2);
});

it('is passed over by a balancer while it waits', () => {
  const { service, open } = breaker({ whenOpen: 'wait' });
  open();
  const healthy = mockService();
  const balanced = balance([service, healthy]);
  for (let i = 0; i < 10; i++) record(balanced.call(i));
  expect(healthy.active).toBe(10);
});
