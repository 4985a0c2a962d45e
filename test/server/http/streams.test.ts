import { BehaviorSubject, NEVER, Subject, throwError } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import * as z from 'zod';
import { ActorwireError, defineChannel, defineStream } from 'actorwire';
import type { StatusWsOptions } from 'actorwire/node';
import { codes, join, record, serve, until, watchLive } from '../../support/channel.js';
import { caller, failed } from './support.js';

const Row = z.object({ id: z.string(), n: z.number() });
const streams = {
  one: defineStream({ params: z.string(), state: z.number() }),
  list: defineStream({ params: z.object({ since: z.date() }), list: Row, key: (row) => row.id }),
  keyed: defineStream({ state: Row, key: (row) => row.id }),
  log: defineStream({ event: z.number(), history: { maxMessages: 2 } }),
};
const plant = defineChannel({ streams });
const since = new Date(0);
const row = (id: string, n = 0) => ({ id, n });

type Options = StatusWsOptions<z.core.$ZodNever, Record<never, never>, string, typeof streams>;

async function open(rules: Options['streams'] = {}, options: Options = {}) {
  const everyone = { allow: () => true };
  const served = await serve<
    z.core.$ZodNever,
    z.core.$ZodNever,
    Record<never, never>,
    string,
    typeof streams
  >(plant, {
    http: true,
    authenticate: ({ token }) => token,
    identityKey: (name) => name,
    streams: {
      one: { ...everyone, ...rules.one },
      list: { ...everyone, ...rules.list },
      keyed: { ...everyone, ...rules.keyed },
      log: { ...everyone, ...rules.log },
    },
    ...options,
  });
  return { ...served, ...caller(served.server.url, 'ann') };
}

const ok = (body: unknown) => ({ status: 200, body });
const NONE = { status: 204, body: '' };

describe('a stream by plain HTTP', () => {
  it('gives the state, the list, the keyed states or the history', async () => {
    const { get, server } = await open();
    const all = () =>
      Promise.all([get('one', 'a'), get('list', { since }), get('keyed'), get('log')]);
    expect(await all()).toEqual([NONE, NONE, ok([]), ok([])]);

    server.stream('one', 'a').broadcast(1);
    server.stream('list', { since }).broadcast([row('b'), row('a')]);
    for (const state of [row('a'), row('b'), row('c'), row('a', 1)])
      server.stream('keyed').broadcast(state);
    server.stream('keyed').retire('b');
    for (const n of [1, 2, 3]) server.stream('log').broadcast(n);
    expect(await all()).toEqual([
      ok(1),
      ok([row('b'), row('a')]),
      ok([row('a', 1), row('c')]),
      ok([2, 3]),
    ]);
    expect(await get('one', 'b')).toEqual(NONE);
    server.stream('one', 'a').retire();
    expect(await get('one', 'a')).toEqual(NONE);
  });

  it('starts a source, is in no presence, and lets the source go', async () => {
    const value$ = new BehaviorSubject(7);
    const { get, server } = await open({ one: { source: () => value$, linger: 0 } });
    const present = record(server.stream('one', 'a').presence());
    expect(await get('one', 'a')).toEqual(ok(7));
    await until(() => !value$.observed);
    expect(present).toEqual([[]]);
    expect(server.stats()).toMatchObject({ watchers: { one: 0 }, queues: { sources: 0, keys: 0 } });
  });

  it('shares a query with its watchers, and waits for a change that is known', async () => {
    const changed$ = new Subject<void>();
    let rows = [row('a')];
    let finish: (() => void) | undefined;
    const query = vi.fn(async () => {
      if (rows.length > 1) await new Promise<void>((resolve) => (finish = resolve));
      return rows;
    });
    const allow = vi.fn(() => true);
    const { get, server } = await open({ list: { allow, query, on: () => [changed$] } });
    const { client } = await join(server.url, plant, { token: () => 'bob' });
    await watchLive(client.stream('list', { since }));
    expect(await get('list', { since })).toEqual(ok(rows));
    expect(query).toHaveBeenCalledTimes(1);

    rows = [row('a'), row('b')];
    changed$.next();
    const answer = get('list', { since });
    await until(() => finish && allow.mock.calls.length === 3);
    finish!();
    expect(await answer).toEqual(ok(rows));
  });

  it('is refused with a status that names the cause', async () => {
    const allow = (name: string, { peer }: { peer: { identity: string } }) => {
      if (name === 'down') throw new ActorwireError('TIMEOUT', 'secret');
      if (name === 'broken') throw new Error('secret');
      return name === peer.identity;
    };
    const source = vi.fn(() => 1);
    const { get, call, server, errors } = await open({ one: { allow, source } });
    expect(await get('other')).toEqual(failed(404, 'INVALID', /no stream "other"/));
    expect(await get('one', 1)).toMatchObject(failed(400, 'INVALID'));
    expect(await get('one')).toMatchObject(failed(400, 'INVALID'));
    expect(await call('streams/one?params=ann')).toEqual(failed(400, 'INVALID', /quotes/));
    expect(await get('one', 'x'.repeat(3000))).toEqual(failed(413, 'TOO_LARGE'));
    expect(await get('one', 'bob')).toEqual(failed(403, 'UNAUTHORIZED'));
    expect(await get('one', 'broken')).toEqual(
      failed(403, 'UNAUTHORIZED', 'The stream "one" was denied.'),
    );
    expect(await get('one', 'down')).toEqual(failed(503, 'UNAVAILABLE', /cannot be checked/));
    expect(source).not.toHaveBeenCalled();
    expect(await get('one', 'ann')).toEqual(ok(1));
    expect(server.stats().refusals).toMatchObject({ allow: 2, invalid: 3 });
    expect(codes(errors)).toEqual(['FAILED', 'TIMEOUT']);
  });

  it('is 503 while it is stale, and passes on a refusal of its source', async () => {
    const source = (name: string) =>
      throwError(() => (name === 'down' ? new Error('secret') : new ActorwireError(name, 'No.')));
    const query = () => Promise.reject(new Error('secret'));
    const { get } = await open({ one: { source }, keyed: { query } });
    for (const answer of [await get('one', 'down'), await get('one', 'down'), await get('keyed')]) {
      expect(answer).toEqual(failed(503, 'UNAVAILABLE', /stale/));
    }
    expect(await get('one', 'UNAUTHORIZED')).toEqual(failed(403, 'UNAUTHORIZED', 'No.'));
    expect(await get('one', 'NOT_FOUND')).toEqual(failed(500, 'NOT_FOUND', 'No.'));
  });

  it.each(['handshakeTimeout', 'requestTimeout'])(
    'is 504 if it does not load within %s',
    async (limit) => {
      const never = () => new Promise<never>(() => {});
      const rules = {
        one: { source: () => NEVER },
        keyed: { query: never },
        log: { allow: never },
      };
      const { get } = await open(rules, { [limit]: 20 });
      for (const answer of await Promise.all([get('one', 'a'), get('keyed'), get('log')])) {
        expect(answer).toEqual(failed(504, 'TIMEOUT'));
      }
    },
  );

  it('lets its source go at a hang-up, and counts against maxTopics and maxSources', async () => {
    const value$ = new Subject<number>();
    const limits = { maxTopics: 1, maxSources: 1 };
    const { get, server } = await open({ one: { source: () => value$, linger: 0 } }, limits);
    const hangUp = new AbortController();
    get('one', 'a', hangUp.signal).catch(() => {});
    await until(() => value$.observed);
    expect(await get('keyed')).toEqual(failed(503, 'OVERLOADED', /maxTopics/));
    const bob = caller(server.url, 'bob');
    expect(await bob.get('one', 'b')).toEqual(failed(503, 'OVERLOADED', /maxSources/));
    hangUp.abort();
    await until(() => !value$.observed);
  });

  it.each([
    ['recheck', failed(403, 'UNAUTHORIZED')],
    ['revoke', failed(401, 'UNAUTHORIZED', 'Access was revoked.')],
    ['close', failed(503, 'UNAVAILABLE', /closing/)],
  ] as const)('gives nothing after a %s while it loads', async (change, expected) => {
    const value$ = new Subject<number>();
    let isAllowed = true;
    const { get, server } = await open({
      one: { source: () => value$, allow: async () => isAllowed },
    });
    const answer = get('one', 'a');
    await until(() => value$.observed);
    isAllowed = false;
    await server[change]('ann');
    value$.next(1);
    expect(await answer).toEqual(expected);
  });
});
