import { describe, expect, it, vi } from 'vitest';
import { ActorwireError, defineChannel } from 'actorwire';
import {
  bareSocket,
  codes,
  dial,
  events,
  fakeClock,
  join,
  nextTurn,
  numbers,
  proxyTo,
  rawV1,
  record,
  serve,
  until,
  upTo,
  watchLive,
} from '../../support/channel.js';
import { acme, allOpen, fleet } from '../../support/fleet.js';

const channel = defineChannel({ ...fleet, toClient: events.toClient });
const down = new ActorwireError('UNAVAILABLE', 'The database is down.');

/** A server whose rules read a set of rights, such as `'ann news'`, that the test can change. */
async function guarded(...granted: string[]) {
  const rights = new Set(granted);
  const check = { isDown: false, gate: undefined as Promise<void> | undefined };
  const may = async (user: string, what: string) => {
    const answer = rights.has(`${user} ${what}`);
    await check.gate;
    if (check.isDown) throw down;
    return answer;
  };
  const served = await serve(channel, {
    authenticate: ({ token, request, expireAt }) => {
      expireAt(Date.now() + 60_000);
      return { user: token ?? request.headers.authorization ?? '' };
    },
    identityKey: ({ user }) => user,
    allowTopic: (topic, { identity }) => may(identity.user, topic),
    streams: {
      ...allOpen,
      alarms: { allow: ({ tenant }, { peer }) => may(peer.identity.user, tenant) },
    },
    requests: { echo: (n) => (n < 0 ? new Promise<number>(() => {}) : n) },
  });
  const proxy = await proxyTo(served.server.url);
  const as = (user: string, url = served.server.url) => join(url, channel, { token: () => user });
  return { ...served, rights, check, proxy, as };
}

it('a renewed token has every topic and stream checked again', async () => {
  fakeClock();
  const { rights, as } = await guarded('ann news', 'ann pay', 'ann acme');
  const { client, states } = await as('ann');
  const [news, pay] = [await watchLive(client.topic('news')), await watchLive(client.topic('pay'))];
  const alarms = await watchLive(client.stream('alarms', acme));
  ['ann pay', 'ann acme'].forEach((right) => rights.delete(right));
  vi.advanceTimersByTime(30_000);

  await Promise.all([pay.is('failed'), alarms.is('failed')]);
  expect(codes([...pay.failures, ...alarms.failures])).toEqual(['UNAUTHORIZED', 'UNAUTHORIZED']);
  expect([news.statuses, states]).toEqual([
    ['loading', 'live'],
    ['connecting', 'open'],
  ]);
});

it('an expired token is fetched again, with backoff', async () => {
  const { server } = await serve(events, {
    authenticate: ({ token, expireAt }) => (expireAt(Number(token)), 'ann'),
  });
  const token = vi.fn(() => String(Date.now() + 60_000));
  token.mockReturnValueOnce('1').mockReturnValueOnce('2');
  const { errors } = await join(server.url, events, { token });

  expect(errors.map(({ message }) => message)).toEqual(
    [1, 2].map(() => expect.stringContaining('token has expired')),
  );
});

it('access ends at a heartbeat if it expired while the machine slept', async () => {
  fakeClock();
  const { server } = await guarded();
  const raw = await rawV1(server.url, { token: 'ann' });
  vi.setSystemTime(Date.now() + 3_600_000);
  vi.advanceTimersByTime(15_000);
  expect((await raw.closed).code).toBe(4440);
});

describe('a check that is down', () => {
  it('holds back only its own topic or stream, which then goes on from its position', async () => {
    const { server, check, proxy, as, errors } = await guarded('ann news', 'ann acme');
    const { client, messages, gaps } = await as('ann', proxy.url);
    const news = await watchLive(client.topic('news'));
    const alarms = await watchLive(client.stream('alarms', acme));
    const send = (n: number) => {
      server.broadcast({ n }, { topic: 'news' });
      server.stream('alarms', acme).broadcast({ n });
      server.broadcast({ n });
    };
    check.isDown = true;
    for (const n of [1, 2]) {
      proxy.cut();
      send(n);
      await until(() => messages.length === n);
    }
    expect([news.values, alarms.values, news.statuses.at(-1)]).toEqual([[], [], 'stale']);
    check.isDown = false;
    await Promise.all([news.is('live'), alarms.is('live')]);
    send(3);

    await until(() => messages.length === 3);
    expect([news.values, alarms.values].map(numbers)).toEqual([upTo(3, 1), upTo(3, 1)]);
    expect([gaps, news.failures, codes(errors)]).toEqual([[], [], ['UNAVAILABLE']]);
  });

  it('holds back everything for a client that has one position for all', async () => {
    const { server, check } = await guarded('ann news');
    check.isDown = true;
    const raw = await rawV1(server.url, { token: 'ann', topics: [{ topic: 'news', id: 1 }] });
    await until(() => raw.frames('problem').length);
    server.broadcast({ n: 1 }, { topic: 'news' });
    server.broadcast({ n: 2 });
    await nextTurn();
    check.isDown = false;

    await until(() => raw.frames('msg').length === 2);
    expect(raw.frames('msg').map(({ d }) => d.n)).toEqual([1, 2]);
  });
});

it('a client with one position for all is not held back for good by a check that stays down', async () => {
  fakeClock();
  const { server, check } = await guarded('ann news');
  check.isDown = true;
  const raw = await rawV1(server.url, { token: 'ann', topics: [{ topic: 'news', id: 1 }] });
  server.broadcast({ n: 1 });

  await until(() => raw.frames('msg').length || !vi.advanceTimersByTime(100));
  expect(raw.frames('denied')).toMatchObject([{ topic: 'news', error: { code: 'UNAVAILABLE' } }]);
});

describe('peer.close', () => {
  it('is not undone by a check that answers after it', async () => {
    const { server, check, as } = await guarded('ann news');
    const { client, reaches } = await as('ann');
    let open!: () => void;
    check.gate = new Promise((resolve) => (open = resolve));
    const news = record(client.topic('news'));
    await client.request('echo', 1);
    const present = record(server.presence('news'));
    server.peers[0]!.close();
    open();
    for (let steps = 20; steps > 0; steps--) await Promise.resolve();
    server.broadcast({ n: 1 }, { topic: 'news' });

    await reaches('closed');
    expect([news, present.flat()]).toEqual([[], []]);
  });

  it('sends what was published before it to a slow client, and nothing that came later', async () => {
    const { server } = await serve(channel, { closeTimeout: 20_000 });
    const proxy = await proxyTo(server.url);
    const { client, messages, reaches } = await join(proxy.url, channel);
    const vehicles = await watchLive(client.stream('vehicles', acme, { throttle: 60_000 }));
    proxy.stall();
    upTo(300).forEach((n) => server.broadcast({ n, pad: 'x'.repeat(1000) }));
    server.stream('vehicles', acme).broadcast({ id: 'before', n: 1 });
    server.peers[0]!.close();
    server.broadcast({ n: -1 });
    await nextTurn();
    server.stream('vehicles', acme).broadcast({ id: 'after', n: 1 });
    proxy.release();

    await reaches('closed');
    expect([numbers(messages), vehicles.values]).toEqual([upTo(300), [{ id: 'before', n: 1 }]]);
  });

  it("is followed by the peer's end, also if the client comes back while the old link drains", async () => {
    const { server, peerEvents } = await serve(channel, { closeTimeout: 20_000 });
    const proxy = await proxyTo(server.url);
    const { client, reaches } = await join(proxy.url, channel);
    await watchLive(client.stream('vehicles', acme));
    proxy.stall();
    upTo(300).forEach((n) => server.broadcast({ n, pad: 'x'.repeat(1000) }));
    await nextTurn();
    server.peers[0]!.close();
    proxy.halfOpen();

    await reaches('closed');
    expect(peerEvents.map(({ type }) => type)).toEqual(['connect', 'disconnect', 'end']);
  });
});

it.each([42, undefined])('an identityKey of %s refuses the client, and says why', async (id) => {
  const { server, errors } = await serve(events, {
    authenticate: () => JSON.parse(JSON.stringify({ id })),
    identityKey: (claims) => claims.id,
  });
  await dial(server.url, events).reaches('closed');
  expect(errors).toMatchObject([{ cause: { message: expect.stringContaining('identityKey') } }]);
});

describe('recheck', () => {
  it("does not use up a peer's maxTopics", async () => {
    let isSlow = false;
    const { server } = await serve(events, {
      authenticate: () => 'bob',
      identityKey: (user) => user,
      maxTopics: 3,
      allowTopic: () => !isSlow || new Promise<boolean>(() => {}),
    });
    const { client } = await join(server.url, events);
    for (const name of 'ab') await watchLive(client.topic(name));
    isSlow = true;
    void server.recheck('bob');
    void server.recheck('bob');
    isSlow = false;
    expect((await watchLive(client.topic('c'))).statuses).toEqual(['loading', 'live']);
  });

  it('fails just what is no longer allowed, and nothing published after it gets there', async () => {
    const { server, rights, as } = await guarded('ann news', 'ann acme', 'bob acme');
    const [ann, bob] = [await as('ann'), await as('bob')];
    const news = await watchLive(ann.client.topic('news'));
    const [anns, bobs] = await Promise.all(
      [ann, bob].map(({ client }) => watchLive(client.stream('alarms', acme))),
    );
    ['ann acme', 'bob acme'].forEach((right) => rights.delete(right));
    await server.recheck('ann');
    server.stream('alarms', acme).broadcast({ n: 1 });
    server.broadcast({ n: 2 }, { topic: 'news' });

    await until(() => news.values.length && bobs!.values.length);
    expect(anns).toMatchObject({ values: [], failures: [{ code: 'UNAUTHORIZED' }] });
  });

  it('does not accept an answer to a question from before it', async () => {
    const { server, rights, check, as } = await guarded('ann news');
    const { client } = await as('ann');
    let open!: () => void;
    check.gate = new Promise((resolve) => (open = resolve));
    const outcome = client.topic('news').forEach(() => {});
    await client.request('echo', 1);
    rights.clear();
    const rechecked = server.recheck('ann');
    open();

    await rechecked;
    await expect(outcome).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  });

  it('pauses what it cannot check, until it can', async () => {
    const { server, check, as } = await guarded('ann news');
    const { client, messages } = await as('ann');
    const news = await watchLive(client.topic('news'));
    check.isDown = true;
    await server.recheck('ann');
    server.broadcast({ n: 1 }, { topic: 'news' });
    server.broadcast({ n: 2 });
    await until(() => messages.length);
    expect([news.values, news.statuses.at(-1)]).toEqual([[], 'stale']);
    check.isDown = false;

    await news.is('live');
    expect(numbers(news.values)).toEqual([1]);
  });

  it('settles within one handshakeTimeout, with one timer, however often it is repeated', async () => {
    fakeClock();
    const { server, check, as } = await guarded('ann news');
    const { client } = await as('ann');
    const news = await watchLive(client.topic('news'));
    check.gate = new Promise(() => {});
    const settled = vi.fn();
    void server.recheck('ann').then(settled);
    const timers = vi.getTimerCount();
    for (let n = 0; n < 50; n++) void server.recheck('ann').then(settled);
    expect(vi.getTimerCount()).toBe(timers);
    vi.advanceTimersByTime(9000);
    void server.recheck('ann').then(settled);
    vi.advanceTimersByTime(1000);

    await news.is('stale');
    expect(settled).toHaveBeenCalledTimes(52);
  });

  it('obeys the answer to each question, though the next recheck comes before it', async () => {
    fakeClock();
    const { server, rights, check, as } = await guarded('ann news');
    const { client } = await as('ann');
    const news = await watchLive(client.topic('news'));
    let open!: () => void;
    const closeGate = () => (check.gate = new Promise((resolve) => (open = resolve)));
    void closeGate();
    const first = server.recheck('ann');
    rights.clear();
    const second = server.recheck('ann');
    const answerFirst = open;
    void closeGate();
    answerFirst();
    await first;
    expect(server.stats().refusals.allow).toBe(0);

    open();
    await second;
    expect(server.stats().refusals.allow).toBe(1);
    await news.is('failed');
  });

  it('needs identityKey', async () => {
    const { server } = await serve(events, { authenticate: () => 'ann' });
    await expect(server.recheck('ann')).rejects.toThrow('identityKey');
  });
});

describe('revoke', () => {
  it('from inside a rule leaves nothing of the peer behind', async () => {
    let isBanned = false;
    const allow = (): boolean => !(isBanned && server.revoke('ann'));
    const { server } = await serve(channel, {
      authenticate: () => 'ann',
      identityKey: (user) => user,
      streams: { ...allOpen, notices: { allow } },
    });
    const { client } = await join(server.url, channel);
    await watchLive(client.stream('notices'));
    await watchLive(client.stream('alarms', acme));
    isBanned = true;
    await server.recheck('ann');
    expect(server.stats()).toMatchObject({ peers: [], watchers: { notices: 0, alarms: 0 } });
  });

  it("ends that user's clients, plain or away, and calls in flight may have run", async () => {
    const { server, proxy, as, peerEvents } = await guarded();
    const [here, away, bob] = [await as('ann'), await as('ann', proxy.url), await as('bob')];
    const plain = await bareSocket(server.url, [], { headers: { authorization: 'ann' } });
    const notices = await watchLive(here.client.stream('notices'));
    const inFlight = here.client.request('echo', -1).catch((error) => error);
    await here.client.request('echo', 1);
    proxy.goOffline();
    await until(() => server.peers.length === 3);
    await server.revoke('ann');
    server.broadcast({ n: 1 });
    proxy.goOnline();

    await Promise.all([here.reaches('closed'), away.reaches('closed')]);
    await until(() => bob.messages.length);
    expect(
      codes([
        here.client.closeReason!,
        away.client.closeReason!,
        (await inFlight) as ActorwireError,
      ]),
    ).toEqual(['UNAUTHORIZED', 'UNAUTHORIZED', 'OUTCOME_UNKNOWN']);
    expect([(await plain.closed).code, notices.statuses.at(-1)]).toEqual([4401, 'failed']);
    expect([here.messages, away.messages, plain.texts]).toEqual([[], [], []]);
    expect(peerEvents.filter(({ type }) => type === 'end')).toHaveLength(3);
    expect((await as('ann')).client.state).toBe('open');
  });

  it('refuses a client that comes with a session from another node', async () => {
    const [first, second] = [await guarded(), await guarded()];
    const { client, reaches } = await first.as('ann', first.proxy.url);
    const connectedAt = Date.now();
    await until(() => Date.now() > connectedAt);
    await second.server.revoke('ann');
    first.proxy.retarget(second.server.url);
    first.proxy.cut();

    await reaches('closed');
    expect(client.closeReason?.code).toBe('UNAUTHORIZED');
  });

  it('has authenticate asked again for a client that it was deciding on', async () => {
    let answer!: (user: string) => void;
    const authenticate = vi.fn(async (): Promise<string | false> => false);
    authenticate.mockReturnValueOnce(new Promise((resolve) => (answer = resolve)));
    const { server, peerEvents } = await serve(events, {
      authenticate,
      identityKey: (user) => user,
    });
    const { reaches } = dial(server.url, events);
    await until(() => authenticate.mock.calls.length);
    await server.revoke('ann');
    answer('ann');

    await reaches('closed');
    expect(peerEvents).toEqual([]);
  });
});
