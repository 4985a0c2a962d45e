import { firstValueFrom } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import {
  codes,
  events,
  fakeClock,
  join,
  nextTurn,
  numbers,
  proxyTo,
  rawV1,
  record,
  serve,
  states,
  until,
} from '../support/channel.js';

/** Resolves once the server has read all that the client sent so far. */
const roundTrip = (client: { send(command: { n: number }): Promise<void> }) =>
  client.send({ n: 0 });

it('a topic reaches its observers alone, over one subscription', async () => {
  const allowTopic = vi.fn(() => true);
  const { server } = await serve(events, { allowTopic });
  const { client, messages } = await join(server.url, events);
  const leaving = client.topic('a').subscribe();
  const [first, second] = [record(client.topic('a')), record(client.topic('a'))];
  leaving.unsubscribe();
  await roundTrip(client);
  server.broadcast({ n: 1 }, { topic: 'a' });
  server.broadcast({ n: 2 }, { topic: 'b' });
  server.broadcast({ n: 3 });

  await until(() => messages.length);
  expect([first, second, messages].map(numbers)).toEqual([[1], [1], [3]]);
  expect(allowTopic).toHaveBeenCalledOnce();
});

it('a name is only text', async () => {
  const { server } = await serve(events);
  const { client } = await join(server.url, events);
  const names = ['__proto__', '"},{"t":"gap\\', '\n😀'];
  const heard = names.map((name) => record(client.topic(name)));
  await roundTrip(client);
  names.forEach((topic, n) => server.broadcast({ n }, { topic }));

  await until(() => heard[2]!.length);
  expect(heard.map(numbers)).toEqual([[0], [1], [2]]);
  expect(() => client.topic('')).toThrow('1 to 256');
  expect(() => server.broadcast({ n: 1 }, { topic: 'x'.repeat(257) })).toThrow('1 to 256');
});

describe('subscribe, unsubscribe, subscribe', () => {
  it('gives the new observer nothing of the old subscription', async () => {
    const { server } = await serve(events);
    const proxy = await proxyTo(server.url);
    const { client } = await join(proxy.url, events);
    const old = client.topic('a').subscribe();
    await roundTrip(client);
    proxy.stall('down');
    server.broadcast({ n: 1 }, { topic: 'a' });
    await nextTurn();
    old.unsubscribe();
    await nextTurn();
    const fresh = record(client.topic('a'));
    proxy.release();
    await roundTrip(client);
    server.broadcast({ n: 2 }, { topic: 'a' });

    await until(() => fresh.length);
    expect(numbers(fresh)).toEqual([2]);
  });

  it.each([
    [[false, true], [0, 1], true],
    [[false, true], [1, 0], true],
    [[true, false], [0, 1], false],
    [[true, false], [1, 0], false],
  ])(
    'obeys the last question to a slow hook: verdicts %j in the order %j',
    async (verdicts, order, isMember) => {
      const asked: ((allowed: boolean) => void)[] = [];
      const { server } = await serve(events, {
        allowTopic: () => new Promise((resolve) => asked.push(resolve)),
      });
      const { client, messages } = await join(server.url, events);
      const outcome: unknown[] = [];
      client.topic('a').subscribe().unsubscribe();
      await nextTurn();
      client
        .topic('a')
        .subscribe({ next: ({ n }) => outcome.push(n), error: ({ code }) => outcome.push(code) });
      await until(() => asked.length === 2);
      for (const index of order) asked[index]!(verdicts[index]!);
      await nextTurn();
      server.broadcast({ n: 1 }, { topic: 'a' });
      server.broadcast({ n: 2 });

      await until(() => messages.length);
      expect(outcome).toEqual([isMember ? 1 : 'UNAUTHORIZED']);
      expect(await firstValueFrom(server.presence('a'))).toHaveLength(isMember ? 1 : 0);
    },
  );

  it('is right when it happens offline', async () => {
    const { server } = await serve(events);
    const proxy = await proxyTo(server.url);
    const { client, reaches } = await join(proxy.url, events);
    const subscriptions = ['kept', 'left'].map((name) => client.topic(name).subscribe());
    await roundTrip(client);
    proxy.goOffline();
    await reaches('reconnecting');
    server.broadcast({ n: 1 }, { topic: 'kept' });
    subscriptions.forEach((subscription) => subscription.unsubscribe());
    await nextTurn();
    const kept = record(client.topic('kept'));
    proxy.goOnline();
    await roundTrip(client);
    server.broadcast({ n: 2 }, { topic: 'kept' });

    await until(() => kept.length);
    expect(numbers(kept)).toEqual([2]);
    expect(await firstValueFrom(server.presence('left'))).toEqual([]);
  });
});

describe('allowTopic', () => {
  it('denies by false, and by throwing without showing why', async () => {
    const { server, errors } = await serve(events, {
      authenticate: () => 'ann',
      allowTopic: (topic, peer) => {
        if (topic === 'broken') throw new Error('hunter2');
        return topic === peer.identity;
      },
    });
    const { client } = await join(server.url, events);
    const own = record(client.topic('ann'));

    await expect(firstValueFrom(client.topic('bob'))).rejects.toMatchObject({
      code: 'UNAUTHORIZED',
    });
    await expect(firstValueFrom(client.topic('broken'))).rejects.toThrow(
      'The topic "broken" was denied.',
    );
    expect(codes(errors)).toEqual(['FAILED']);
    server.broadcast({ n: 1 }, { topic: 'ann' });
    await until(() => own.length);
  });

  it('is asked again on a reconnect, before anything of the topic is replayed', async () => {
    let revoked = '';
    const { server } = await serve(events, {
      allowTopic: async (topic) => (await nextTurn(), topic !== revoked),
    });
    const proxy = await proxyTo(server.url);
    const { client, messages, reaches } = await join(proxy.url, events);
    const denials: string[] = [];
    for (const name of ['a', 'b']) {
      client
        .topic(name)
        .subscribe({ next: (message) => messages.push(message), error: () => denials.push(name) });
    }
    const members = record(server.presence('b'));
    await until(() => members.at(-1)?.length);
    proxy.goOffline();
    await reaches('reconnecting');
    revoked = 'b';
    ['a', 'b', undefined, 'a'].forEach((topic, n) => server.broadcast({ n }, { topic }));
    proxy.goOnline();

    await until(() => messages.length === 3);
    expect(numbers(messages)).toEqual([0, 2, 3]);
    expect(denials).toEqual(['b']);
  });

  it('that does not answer is reported at both ends, and asked again', async () => {
    fakeClock();
    const allowTopic = vi.fn(async () => true).mockReturnValueOnce(new Promise(() => {}));
    const { server, errors: told } = await serve(events, { allowTopic });
    const { client, errors } = await join(server.url, events);
    const statuses = record(client.topic('a').status$);
    await roundTrip(client);
    vi.advanceTimersByTime(10_250);

    await until(() => statuses.includes('live'));
    expect(statuses).toEqual(['loading', 'live']);
    expect([codes(errors), codes(told)]).toEqual([['TIMEOUT'], ['TIMEOUT']]);
  });
});

it('refuses a topic past maxTopics, also in a hello', async () => {
  const { server } = await serve(events, { maxTopics: 1 });
  const { client } = await join(server.url, events);
  client.topic('a').subscribe();
  await expect(firstValueFrom(client.topic('b'))).rejects.toThrow('maxTopics');

  const raw = await rawV1(server.url, { topics: ['a', 'b'].map((topic, id) => ({ topic, id })) });
  await until(() => raw.frames('denied').length);
  expect(raw.frames('denied')).toMatchObject([{ topic: 'b', error: { code: 'OVERLOADED' } }]);
});

it('a topic of states starts with its own snapshot, also for a late observer', async () => {
  const { server } = await serve(states);
  server.broadcast({ name: 'a', n: 1 }, { topic: 't' });
  server.broadcast({ name: 'a', n: 2 });
  const { client } = await join(server.url, states);
  const early = record(client.topic('t'));
  const maps = record(client.topic('t').latest$);
  await until(() => early.length);
  expect(record(client.topic('t').latestOf('a'))).toEqual([{ name: 'a', n: 1 }]);

  expect([early, record(client.topic('t'))].map(numbers)).toEqual([[1], [1]]);
  server.retire('a', { topic: 't' });
  await until(() => maps.length === 3);
  expect(maps.map((map) => map.size)).toEqual([0, 1, 0]);
  expect((await firstValueFrom(client.latest$)).get('a')?.n).toBe(2);
});

it('presence lists who is connected and who is in a topic, and ends with the server', async () => {
  const { server } = await serve(events, { authenticate: ({ token }) => token });
  const [everyone, inRoom] = [record(server.presence()), record(server.presence('room'))];
  const now = () =>
    [everyone, inRoom]
      .map((lists) =>
        lists
          .at(-1)!
          .map(({ identity }) => identity)
          .join(),
      )
      .join(' | ');
  const proxy = await proxyTo(server.url);
  const ann = await join(server.url, events, { token: () => 'ann' });
  const bob = await join(proxy.url, events, { token: () => 'bob' });
  bob.client.topic('room').subscribe();
  await until(() => now() === 'ann,bob | bob');
  proxy.goOffline();
  await until(() => now() === 'ann | ');
  proxy.goOnline();
  await ann.client.close();
  await until(() => now() === 'bob | bob');

  const ended = server.presence().forEach(() => {});
  await server.close();
  await ended;
  expect(now()).toBe(' | ');
});
