import { describe, expect, it } from 'vitest';
import { ActorwireError, balance, RetryBudget, ServiceBuilder } from 'actorwire';
import { MockService } from 'actorwire/testing';
import { advance, boom, record, usePausedTime } from './support.js';

usePausedTime();
const builder = new ServiceBuilder();

function behind(layers: ServiceBuilder) {
  const mock = new MockService();
  const service = layers.service(mock);
  const fail = (error: unknown = boom, request: unknown = {}) => {
    const seen = record(service.call(request));
    mock.calls.at(-1)!.fail(error);
    return seen;
  };
  return { mock, service, fail };
}

const aborted = AbortSignal.abort(new Error('The user left.'));
const ABORTS: [string, unknown, unknown][] = [
  ['an AbortError', new DOMException('', 'AbortError'), {}],
  ["the reason of the request's signal", aborted.reason, { signal: aborted }],
  ['the reason of a request that is a signal', aborted.reason, aborted],
];
const BAD_REQUESTS = ['INVALID', 'TOO_LARGE', 'UNAUTHORIZED'].map(
  (code): [string, unknown, unknown] => [code, new ActorwireError(code, ''), {}],
);

describe.each(ABORTS)('%s', (_, error, request) => {
  it.each([undefined, () => true])('is not retried, with the policy %s', (policy) => {
    expect(behind(builder.retry({ policy })).fail(error, request).error).toBe(error);
  });

  it('does not open a circuit that counts everything', () => {
    const { fail } = behind(builder.circuitBreaker({ maxFailures: 1, isFailure: () => true }));
    fail(error, request);
    expect(fail().error).toBe(boom);
  });
});

describe.each([...ABORTS, ...BAD_REQUESTS])('%s', (_, error, request) => {
  it('neither opens a circuit, resets its count, nor ends its trial', async () => {
    const states: string[] = [];
    const onStateChange = (state: string) => states.push(state);
    const { fail } = behind(
      builder.circuitBreaker({ maxFailures: 2, resetTimeout: 9, onStateChange }),
    );
    fail();
    fail(error, request);
    expect(states).toEqual([]);
    fail();
    await advance(9);
    fail(error, request);
    expect(states).toEqual(['open', 'halfOpen']);
  });

  it('earns no retries', () => {
    const { fail } = behind(
      builder.retry({ budget: new RetryBudget({ ratio: 0.5, minPerSecond: 0 }) }),
    );
    fail(error, request);
    expect(fail().error).toBe(boom);
  });

  it('is no sample for a hedge', async () => {
    const { mock, service, fail } = behind(builder.hedge({ minSamples: 1, period: 100 }));
    fail(error, request);
    await advance(100);
    record(service.call({}));
    await advance(50);
    expect(mock.active).toBe(1);
  });

  it('does not make an endpoint look slow', async () => {
    expect(await choiceAfter(request, (call) => call.fail(error))).toBe('same');
  });
});

/** Which endpoint gets the next call, after the first choice has taken long over one. */
async function choiceAfter(
  request: unknown,
  end: (call: { fail(error: unknown): void; cancel(): void }) => void,
) {
  const [first, second] = [new MockService(), new MockService()];
  const service = balance([first, second], {
    load: 'peakEwma',
    initialLatency: 1,
    random: () => 0,
  });
  const { cancel } = record(service.call(request));
  await advance(500);
  end({ cancel, fail: (error) => first.take().fail(error) });
  record(service.call({}));
  return second.active === 0 ? 'same' : 'other';
}

it('a slow failure makes an endpoint look slow, and a cancelled call does not', async () => {
  expect(await choiceAfter({}, (call) => call.fail(boom))).toBe('other');
  expect(await choiceAfter({}, (call) => call.cancel())).toBe('same');
});

it.each([
  ['timed out', builder.timeout(100).concurrencyLimit(9)],
  ['lost to its duplicate', builder.hedge({ minSamples: 1, period: 100 })],
])('an endpoint looks slow once a call to it has %s', async (_, layers) => {
  const [stuck, healthy] = [new MockService(), new MockService()];
  const options = { load: 'peakEwma', initialLatency: 1, random: () => 0 } as const;
  const service = layers.service(balance([stuck, healthy], options));
  const call = () => record(service.call({}));
  // Both look equally quick after this, and a tie goes to the first. The hedge has its sample.
  call();
  stuck.take().respond('');
  await advance(100);
  call();
  healthy.allow(0);
  stuck.allow(0);
  await advance(50);
  // A duplicate has waited for this, and answers in no time.
  healthy.allow(Infinity).calls[0]?.respond('');
  stuck.allow(Infinity);
  await advance(50);
  expect(stuck.take().cancelled).toBe(true);
  const next = call();
  expect([stuck.active, healthy.active]).toEqual([0, 1]);
  next.cancel();
});

it.each([
  ['a TimeoutError', new DOMException('', 'TimeoutError'), {}],
  ["Node's AbortError for a timeout", { name: 'AbortError', cause: { name: 'TimeoutError' } }, {}],
  [
    "an abort that is not of the request's signal",
    new DOMException('', 'AbortError'),
    new Request('http://localhost/'),
  ],
])("%s is the service's own failure, and is retried", async (_, error, request) => {
  const { mock, fail } = behind(builder.retry({ backoff: false }));
  fail(error, request);
  await advance();
  expect(mock.calls.length).toBe(2);
});

it('an abort during the backoff ends the retries', async () => {
  const { mock, fail } = behind(builder.retry());
  const caller = new AbortController();
  const seen = fail(boom, { signal: caller.signal });
  caller.abort('left');
  await advance(50);
  expect([seen.error, mock.calls.length]).toEqual(['left', 1]);
});

it('an aborted call gets no duplicate', async () => {
  const { mock, service } = behind(builder.hedge({ minSamples: 1, period: 100 }));
  record(service.call({}));
  mock.take().respond('');
  await advance(100);
  record(service.call({ signal: aborted }));
  await advance(50);
  expect(mock.active).toBe(1);
});
