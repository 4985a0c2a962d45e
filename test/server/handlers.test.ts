import { EMPTY, NEVER, Observable } from 'rxjs';
import { describe, expect, expectTypeOf, it, vi } from 'vitest';
import * as z from 'zod';
import {
  ActorwireError,
  defineChannel,
  defineStream,
  isRequestError,
  ServiceBuilder,
  wrapService,
  type Layer,
} from 'actorwire';
import { StatusWs, type IncomingRequest } from 'actorwire/node';
import {
  codes,
  fakeClock,
  join,
  proxyTo,
  rawV1,
  serve,
  until,
  upTo,
  watchLive,
} from '../support/channel.js';

const names = defineChannel({
  streams: { names: defineStream({ state: z.tuple([z.int(), z.string()]), key: ([id]) => id }) },
  requests: {
    rename: {
      input: z.string(),
      output: z.enum(['done', 'same']),
      errors: { RESERVED: z.object({ word: z.string(), since: z.date() }), LOCKED: z.void() },
      idempotent: true,
    },
    read: { input: z.int(), output: z.string() },
  },
});
const authenticate = ({ token }: { token: string | undefined }) => ({ user: token ?? '' });
const streams = { names: { allow: () => true } };
const failureOf = (reply: PromiseLike<unknown>) =>
  reply.then(
    () => expect.fail('It was answered.'),
    (error: ActorwireError) => error,
  );

describe('middleware', () => {
  it('wraps every handler, and sees the name, the input and the peer', async () => {
    const seen: unknown[] = [];
    const { server } = await serve(names, {
      authenticate,
      streams,
      middleware: (inner) =>
        wrapService(inner, (request) => {
          const { name, input, peer } = request;
          seen.push([name, input, peer.identity.user]);
          if (peer.identity.user !== 'ann') throw new ActorwireError('FORBIDDEN', 'Only Ann may.');
          return inner.call(name === 'read' ? { ...request, input: 2 } : request);
        }),
      requests: { rename: () => 'done', read: (n, { peer }) => `${peer.identity.user} ${n}` },
    });
    const [ann, bob] = await Promise.all(
      ['ann', 'bob'].map(
        async (user) => (await join(server.url, names, { token: () => user })).client,
      ),
    );

    expect([await ann!.request('rename', 'x'), await ann!.request('read', 1)]).toEqual([
      'done',
      'ann 2',
    ]);
    await expect(bob!.request('read', 1)).rejects.toMatchObject({ code: 'FORBIDDEN' });
    expect(seen).toEqual([
      ['rename', 'x', 'ann'],
      ['read', 1, 'ann'],
      ['read', 1, 'bob'],
    ]);
  });

  it('takes a builder, with a rate for each user and a timeout that stops the handler', async () => {
    fakeClock();
    const signals: AbortSignal[] = [];
    const { server } = await serve(names, {
      authenticate,
      streams,
      middleware: new ServiceBuilder<IncomingRequest<{ user: string }>>()
        .perKey(
          ({ peer }) => peer.identity.user,
          new ServiceBuilder().loadShed().rateLimit(2, 60_000),
        )
        .timeout(1000),
      requests: { read: String, rename: (_name, { signal }) => (signals.push(signal), NEVER) },
    });
    const as = async (user: string) =>
      (await join(server.url, names, { token: () => user })).client;
    const [ann, bob] = [await as('ann'), await as('bob')];
    const answers = await Promise.all(upTo(3).map((n) => ann.request('read', n).catch((e) => e)));
    const hanging = failureOf(bob.request('rename', 'x'));
    await until(() => signals.length);
    vi.advanceTimersByTime(1000);

    expect(answers).toMatchObject(['0', '1', { code: 'OVERLOADED', request: 'read' }]);
    expect([(await hanging).code, signals[0]!.aborted]).toEqual(['TIMEOUT', true]);
    expect(server.stats().refusals.overloaded).toBe(1);
  });

  it('is refused if it is neither', async () => {
    // @ts-expect-error -- it is no layer
    await expect(StatusWs.listen(names, { middleware: {} })).rejects.toThrow('"middleware"');
  });
});

it("an ordinary generic wrapper keeps a handler's types", async () => {
  const logged =
    <In, Context, Out>(handler: (input: In, context: Context) => Out) =>
    (input: In, context: Context) =>
      handler(input, context);
  await using server = await StatusWs.listen(names, {
    authenticate,
    streams,
    requests: {
      rename: () => 'same',
      read: logged((n, { peer, signal }) => {
        expectTypeOf(n).toEqualTypeOf<number>();
        expectTypeOf(peer.identity).toEqualTypeOf<{ user: string }>();
        return `${peer.identity.user} ${n} ${signal.aborted}`;
      }),
    },
  });
  const { client } = await join(server.url, names, { token: () => 'ann' });
  expect(await client.request('read', 1)).toBe('ann 1 false');

  await using open = await StatusWs.listen(names, {
    requests: { rename: () => 'same', read: logged((_n, { requestId }) => requestId) },
  });
  await using inline = await StatusWs.listen(names, {
    authenticate: ({ token }) => ({ user: token ?? '' }),
    identityKey: ({ user }) => user,
    streams,
    requests: { rename: () => 'same', read: logged((_n, { peer }) => peer.identity.user) },
  });
  expectTypeOf(open.peers[0]?.identity).toEqualTypeOf<undefined>();
  expectTypeOf(inline.peers[0]?.identity).toEqualTypeOf<{ user: string } | undefined>();
});

it('rules and middleware that are declared elsewhere fit beside an inline authenticate', async () => {
  type Me = { user: string };
  const isAnn = (_params: void, { peer }: { peer: { identity: Me } }) =>
    peer.identity.user === 'ann';
  const middleware: Layer<IncomingRequest<Me>, unknown> = (inner) => inner;
  await using server = await StatusWs.listen(names, {
    authenticate: ({ token }) => ({ user: token ?? '' }),
    streams: { names: { allow: isAnn } },
    middleware,
  });
  const { client } = await join(server.url, names, { token: () => 'ann' });
  await watchLive(client.stream('names'));
  expectTypeOf(server.peers[0]!.identity).toEqualTypeOf<Me>();

  const otherIdentity = StatusWs.listen(names, {
    authenticate: ({ token }) => token,
    // @ts-expect-error -- the rule is for another identity
    streams: { names: { allow: isAnn } },
  });
  await (await otherIdentity).close();
});

describe("a request's errors", () => {
  const since = new Date(5);

  async function failing() {
    const served = await serve(names, {
      requests: {
        rename(word, { error }) {
          if (word === 'locked') throw error('LOCKED', undefined);
          if (word === 'typed') throw error('RESERVED', { word, since }, 'Pick another.');
          // @ts-expect-error -- the data does not fit
          if (word === 'misfit') throw error('RESERVED', { word: 7 });
          // @ts-expect-error -- the request does not list this code
          if (word === 'unlisted') throw error('OTHER', 'hunter2');
          throw new ActorwireError('RESERVED', 'No.', { data: { word, since, secret: 'hunter2' } });
        },
        read() {
          throw new ActorwireError('RESERVED', 'No.', { data: { word: '', since } });
        },
      },
    });
    return { ...served, ...(await join(served.server.url, names)), told: served.errors };
  }

  it('are narrowed by their code, with their data', async () => {
    const { client } = await failing();
    const seen = [];
    for (const word of ['typed', 'plain', 'locked']) {
      const error: unknown = await failureOf(client.request('rename', word));
      if (!isRequestError(error, names, 'rename')) continue;
      if (error.code === 'LOCKED') seen.push(error.code);
      else seen.push([error.data.word, error.data.since.getTime(), Object.keys(error.data).length]);
    }
    expect(seen).toEqual([['typed', 5, 2], ['plain', 5, 2], 'LOCKED']);
  });

  it('say which request they are about, and carry no data that it does not list', async () => {
    const { client, told } = await failing();
    const errors = await Promise.all(
      [
        client.request('read', 1),
        client.request('rename', 'unlisted'),
        client.request('rename', 'misfit'),
        client.request('read', 0.5),
      ].map(failureOf),
    );

    expect(errors.map(({ code, request, data }) => [code, request, data])).toEqual([
      ['RESERVED', 'read', undefined],
      ['OTHER', 'rename', undefined],
      ['REMOTE', 'rename', undefined],
      ['INVALID', 'read', undefined],
    ]);
    expect(errors.some((error) => isRequestError(error, names, 'rename'))).toBe(false);
    expect(told).toMatchObject([{ request: 'rename', message: expect.stringContaining('word') }]);
  });
});

describe('an idempotent request whose session is lost', () => {
  /** Two servers that share nothing, of which the first never answers. */
  async function twoServers(second: typeof names = names, refusal?: string) {
    const ids: string[] = [];
    const hang = (_input: unknown, { requestId }: { requestId: string }) => (
      ids.push(requestId),
      NEVER
    );
    const options = { authenticate, streams };
    const first = await serve(names, { ...options, requests: { rename: hang, read: hang } });
    const { server } = await serve(second, {
      ...options,
      requests: {
        rename: (_name, { requestId }) => {
          if (refusal) throw new ActorwireError(refusal, 'It took no effect here.');
          return (ids.push(requestId), 'done');
        },
        read: String,
      },
    });
    const proxy = await proxyTo(first.server.url);
    const login = { user: 'ann' };
    const { client } = await join(proxy.url, names, {
      token: () => login.user,
      offlineTimeout: Infinity,
    });
    const move = () => (proxy.retarget(server.url), proxy.cut());
    return { ids, first: first.server, proxy, client, move, login, url: server.url };
  }

  it.each(['a cut', 'an orderly close'])(
    'is sent again after %s, with the same id',
    async (how) => {
      const { ids, first, proxy, client, move, url } = await twoServers();
      const [renamed, read] = [
        client.request('rename', 'x').then(),
        failureOf(client.request('read', 1)),
      ];
      await until(() => ids.length === 2);
      proxy.retarget(url);
      if (how === 'a cut') move();
      else await first.close();

      expect([await renamed, (await read).code]).toEqual(['done', 'OUTCOME_UNKNOWN']);
      expect([ids[2], new Set(ids).size]).toEqual([ids[0], 2]);
    },
  );

  it.each(['INVALID', 'UNAUTHORIZED', 'UNAVAILABLE', 'OVERLOADED', 'MAILBOX_FULL', 'TOO_LARGE'])(
    'is of unknown outcome if the new server says %s, since the first may have saved it',
    async (code) => {
      const { ids, client, move } = await twoServers(names, code);
      const outcome = failureOf(client.request('rename', 'x'));
      await until(() => ids.length);
      move();
      expect(await outcome).toMatchObject({ code: 'OUTCOME_UNKNOWN', cause: { code } });
    },
  );

  it.each([
    'five minutes have passed',
    'the identity has changed',
    'the new server does not agree',
  ])('is of unknown outcome if %s', async (why) => {
    fakeClock();
    const { rename, read } = names.requests!;
    const careless = { ...names, requests: { read, rename: { ...rename, idempotent: false } } };
    const { ids, client, move, login } = await twoServers(
      why.includes('agree') ? (careless as never) : names,
    );
    const renamed = failureOf(client.request('rename', 'x'));
    await until(() => ids.length);
    if (why.includes('minutes')) vi.setSystemTime(Date.now() + 300_000);
    if (why.includes('identity')) login.user = 'bob';
    move();
    let error: { code: string } | undefined;
    void renamed.then((failure) => (error = failure));

    await until(() => vi.advanceTimersByTime(1) && error);
    expect([error!.code, ids.length]).toEqual(['OUTCOME_UNKNOWN', 1]);
  });

  it('is not sent again once its answer has begun', async () => {
    const first = await serve(names, {
      requests: { rename: () => new Observable<'same'>((to) => to.next('same')), read: String },
    });
    const second = await serve(names, { requests: { rename: () => 'done', read: String } });
    const proxy = await proxyTo(first.server.url);
    const { client } = await join(proxy.url, names);
    const answers = client.request('rename', 'x').forEach(() => {
      proxy.retarget(second.server.url);
      proxy.cut();
    });
    await expect(answers).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  });

  it("cannot be given another user's id, even with that user's resume token", async () => {
    const ids: string[] = [];
    const { server } = await serve(names, {
      authenticate,
      streams,
      requests: { rename: (_name, { requestId }) => (ids.push(requestId), 'done'), read: String },
    });
    const ann = await rawV1(server.url, { token: 'ann' });
    const { session, epoch } = ann.welcome;
    const resume = { session, epoch, seq: 0, replies: 0, requests: [] };
    const bob = await rawV1(server.url, { token: 'bob', resume });
    for (const { send } of [ann, bob])
      send({ t: 'request', id: 1, name: 'rename', idempotent: true, d: '' });

    await until(() => ids.length === 2);
    expect(ids[0]).not.toBe(ids[1]);
  });
});

it('an answer follows its own broadcasts, even when they are more than the send window', async () => {
  const { server } = await serve(names, {
    requests: {
      read(count): string {
        for (const id of upTo(count)) server.stream('names').broadcast([id, crypto.randomUUID()]);
        return '';
      },
      rename: () => 'same',
    },
  });
  const { client, errors } = await join(server.url, names);
  let shown = 0;
  client.stream('names').latest$.subscribe((map) => (shown = map.size));
  await watchLive(client.stream('names'));

  for (const count of [1, 200, 1500, 1501]) {
    await client.request('read', count);
    expect(shown).toBe(count);
  }
  expect(codes(errors)).toEqual([]);
});

describe("the library's own errors", () => {
  const notes = defineChannel({
    streams: { notes: defineStream({ params: z.string(), event: z.string() }) },
    requests: {
      save: {
        input: z.string(),
        output: z.void(),
        errors: { TIMEOUT: z.object({ step: z.string() }), GONE: z.void(), TAKEN: z.string() },
      },
    },
  });

  type Server = { stream(name: string, params?: string): unknown; broadcast(n: number): void };
  it.each<[string, (server: Server, text: string) => void]>([
    ['params that are too long', (server, text) => server.stream('notes', text)],
    ['a stream that the channel lacks', (server) => server.stream('other')],
    ['a broadcast with no toClient', (server) => server.broadcast(1)],
  ])('do not say that a handler never ran, which has failed on %s', async (_what, misuse) => {
    const { server } = await serve(notes, {
      requests: { save: (text): void => misuse(server as never, text) },
    });
    const { client } = await join(server.url, notes);
    expect((await failureOf(client.request('save', 'x'.repeat(3000)))).code).toBe('REMOTE');
  });

  it('keep their code where a request lists it with data', async () => {
    fakeClock();
    const { server } = await serve(notes, {
      requestTimeout: 100,
      requests: {
        save: (text, { error }) =>
          text ? Promise.reject(error('GONE')) : new Promise<void>(() => {}),
      },
    });
    const { client } = await join(server.url, notes);
    expect(isRequestError(await failureOf(client.request('save', 'x')), notes, 'save')).toBe(true);
    const outcome = failureOf(client.request('save', ''));
    await until(() => server.stats().queues.requests);
    vi.advanceTimersByTime(100);

    expect((await outcome).code).toBe('TIMEOUT');
    expect(isRequestError(await outcome, notes, 'save')).toBe(false);
  });

  it("do not excuse a user's listed error that lacks its data", async () => {
    const { server, errors } = await serve(notes, {
      requests: { save: () => Promise.reject(new ActorwireError('TAKEN', 'It is taken.')) },
    });
    const { client } = await join(server.url, notes);
    expect((await failureOf(client.request('save', 'x'))).code).toBe('REMOTE');
    expect(errors).toMatchObject([{ code: 'FAILED', request: 'save', cause: { code: 'INVALID' } }]);
  });

  it.each([
    ['EMPTY', EMPTY],
    ['TIMEOUT', NEVER],
  ])("name their request, also a reply's %s", async (code, answer) => {
    fakeClock();
    const { server } = await serve(notes, { requests: { save: () => answer } });
    const { client } = await join(server.url, notes);
    const outcome = failureOf(client.request('save', '').with({ timeout: 100 }));
    if (code === 'TIMEOUT') vi.advanceTimersByTime(100);
    expect(await outcome).toMatchObject({ code, request: 'save' });
  });
});
