import { describe, expect, expectTypeOf, it } from 'vitest';
import {
  concurrencyLimitLayer,
  perKeyLayer,
  rateLimitLayer,
  RetryBudget,
  ServiceBuilder,
  type PerKeyOptions,
  type Service,
  type TransparentLayer,
} from 'actorwire';
import { advance, around, boom, requestsOf, usePausedTime } from '../support.js';

usePausedTime();
const builder = new ServiceBuilder();
const OVERLOADED = { code: 'OVERLOADED' };
const NO_ROOM = { code: 'OVERLOADED', message: expect.stringContaining('maxKeys') };

/** The tens of a request are its key. */
const keyed = (layers: ServiceBuilder | TransparentLayer, options?: PerKeyOptions) =>
  around(builder.perKey((n: number) => Math.floor(n / 10), layers, options));

const handWritten = <Request, Response>(inner: Service<Request, Response>) => ({
  call: inner.call,
  isReady: true,
  ready: () => inner.ready(),
});

describe('a key at its limit', () => {
  it.each([
    ['rate', rateLimitLayer(1, 100)],
    ['concurrency', concurrencyLimitLayer(1)],
  ])('of %s waits, and holds up no other key', async (_, layer) => {
    const { mock, service, call } = keyed(layer);
    [10, 11, 20].forEach((n) => call(n));
    expect([requestsOf(mock), service.isReady]).toEqual([[10, 20], true]);
    mock.take().respond('');
    await advance(100);
    expect(requestsOf(mock)).toEqual([10, 20, 11]);
  });

  it('sheds only its own calls', () => {
    const { call } = keyed(builder.loadShed().rateLimit(1, 100));
    expect([10, 11, 20].map((n) => call(n).error)).toMatchObject([
      undefined,
      OVERLOADED,
      undefined,
    ]);
  });
});

describe('a new key past maxKeys', () => {
  it('is refused while the others have calls, and takes the place of an idle one', () => {
    const { mock, call } = keyed(concurrencyLimitLayer(1), { maxKeys: 2 });
    const [first] = [call(10), call(20)];
    expect([call(30).error, call(21).error]).toMatchObject([NO_ROOM, undefined]);
    first.cancel();
    call(30);
    expect([requestsOf(mock), call(10).error]).toMatchObject([[10, 20, 30], NO_ROOM]);
  });

  it('does not evict a key that has become busy again', () => {
    const { call } = keyed(concurrencyLimitLayer(1), { maxKeys: 1 });
    call(10).cancel();
    call(11);
    expect(call(20).error).toMatchObject(NO_ROOM);
  });

  it.each<[string, ServiceBuilder | TransparentLayer]>([
    ['a partly used rate', builder.rateLimit(5, 1000)],
    ['a rate inside a layer of the user', (inner) => handWritten(rateLimitLayer(5, 1000)(inner))],
    ['a rate for each inner key', builder.perKey(String, rateLimitLayer(5, 1000))],
    ['an open circuit', builder.circuitBreaker({ maxFailures: 1, resetTimeout: 1000 })],
  ])('does not erase %s', async (_, layers) => {
    const { mock, call } = keyed(layers, { maxKeys: 1 });
    call(10);
    mock.take().fail(boom);
    await advance(999);
    expect(call(20).error).toMatchObject(NO_ROOM);
    await advance(1);
    expect(call(20).error).toBeUndefined();
  });

  it.each([
    ['does not erase the retries that a key has spent', undefined, NO_ROOM],
    ['does not wait for a budget that all keys share', new RetryBudget(), undefined],
  ])('%s', async (_, budget, error) => {
    const { mock, call } = keyed(builder.retry({ backoff: false, budget }), { maxKeys: 1 });
    call(10);
    mock.take().fail(boom);
    await advance();
    mock.take().respond('');
    expect([call(20).error]).toMatchObject([error]);
  });

  it('finds an expired key behind one that is not', async () => {
    const { mock, call } = keyed(rateLimitLayer(1, 100), { maxKeys: 2 });
    const slow = call(10);
    await advance(50);
    call(20).cancel();
    slow.cancel();
    await advance(50);
    expect([call(30).error, call(40).error]).toMatchObject([undefined, NO_ROOM]);
    await advance(50);
    call(40);
    expect(requestsOf(mock)).toEqual([10, 20, 30, 40]);
  });

  it('waits for idleTimeout', async () => {
    const { call } = keyed((inner) => inner, { maxKeys: 1, idleTimeout: 100 });
    call(10).cancel();
    await advance(99);
    expect(call(20).error).toMatchObject(NO_ROOM);
    await advance(1);
    expect(call(20).error).toBeUndefined();
  });
});

it('refuses a key that is a promise, and what is no layer', () => {
  const { call } = around(builder.perKey(async () => 1, rateLimitLayer(1, 1)));
  expect(call().error).toMatchObject({ code: 'INVALID' });
  // @ts-expect-error A limit needs its layer.
  expect(() => builder.perKey(String, 5)).toThrow('must be a layer');
});

it('keeps the types', () => {
  type Request = { name: string; peer: { identity: { user: string } } };
  const requests = new ServiceBuilder<Request>();
  const limits = builder.loadShed().rateLimit(1, 1).retry();
  const service = requests
    .perKey((request) => request.peer.identity.user, limits)
    .perKey(({ name }) => name, concurrencyLimitLayer(1))
    .perKey(
      ({ name }) => name,
      requests.filter(({ name }) => name !== ''),
    )
    .layer(perKeyLayer(({ name }: Request) => name, rateLimitLayer(1, 1)))
    .serviceFn(({ name }) => name.length);
  expectTypeOf(service).toEqualTypeOf<Service<Request, number>>();
  // @ts-expect-error The layers of a key cannot change the response.
  requests.perKey(({ name }) => name, builder.mapResponse(Number));
  // @ts-expect-error Nor can they want another request.
  requests.perKey(({ name }) => name, new ServiceBuilder<number>());
});
