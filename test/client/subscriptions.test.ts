import { firstValueFrom, retry, tap } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { WebSocket } from 'ws';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import {
  codes,
  dial,
  events,
  join,
  numbers,
  proxyTo,
  record,
  serve,
  until,
  upTo,
  watch,
  watchLive,
} from '../support/channel.js';

describe('leaving a topic and joining it again at once loses nothing', () => {
  async function inTopic() {
    let checks = 0;
    const { server } = await serve(events, { allowTopic: () => !!++checks });
    const { client } = await join(server.url, events);
    const burst = async () => {
      await client.send({ n: 0 });
      upTo(5).forEach((n) => server.broadcast({ n }, { topic: 'a' }));
    };
    return { client, burst, checks: () => checks };
  }

  it('as an effect does', async () => {
    const { client, burst, checks } = await inTopic();
    const first = client.topic('a').subscribe();
    await burst();
    first.unsubscribe();
    const again = record(client.topic('a'));

    await until(() => again.length === 5);
    expect([numbers(again), checks()]).toEqual([upTo(5), 1]);
  });

  it('as retry() does', async () => {
    const { client, burst } = await inTopic();
    const failOnOne = tap<{ n: number }>(({ n }) => expect(n).not.toBe(1));
    const kept = record(client.topic('a').pipe(failOnOne, retry()));
    await burst();

    await until(() => kept.length === 4);
    expect(numbers(kept)).toEqual([0, 2, 3, 4]);
  });

  it('as a loop over firstValueFrom does', async () => {
    const { client, burst } = await inTopic();
    const heard = [];
    void burst();
    while (heard.length < 5) heard.push(await firstValueFrom(client.topic('a')));
    expect(numbers(heard)).toEqual(upTo(5));
  });
});

describe('at maxTopics', () => {
  async function full() {
    const { server } = await serve(events, { maxTopics: 3 });
    const { client } = await join(server.url, events);
    const show = (from: number) => upTo(3, from).map((n) => watch(client.topic(`row ${n}`)));
    const first = show(0);
    await Promise.all(first.map((row) => row.is('live')));
    const outcome = async (rows: typeof first) => {
      await until(() => rows.every(({ statuses }) => statuses.length > 1));
      return rows.map(({ statuses, failures }) => [...statuses, ...codes(failures)].join());
    };
    return { first, show, outcome };
  }

  it.each(['before', 'after'])('topics replace others that are left just %s', async (when) => {
    const { first, show, outcome } = await full();
    if (when === 'before') first.forEach((row) => row.stop());
    const second = show(3);
    first.forEach((row) => row.stop());
    expect(await outcome(second)).toEqual(Array(3).fill('loading,live'));
  });

  it('topics for which no room was made are refused', async () => {
    const { first, show, outcome } = await full();
    first[0]!.stop();
    const refused = 'loading,failed,OVERLOADED';
    expect(await outcome(show(3))).toEqual(['loading,live', refused, refused]);
  });
});

it('a topic is one object for each name', async () => {
  const { client } = dial((await serve(events)).server.url, events);
  expect(client.topic('a')).toBe(client.topic('a'));
  expect(client.topic('a')).not.toBe(client.topic('b'));
});

it('topics and requests that worked before a cut work after it, however large the hello', async () => {
  const channel = defineChannel({
    ...events,
    requests: { wait: { input: z.void(), output: z.int() } },
  });
  let answer!: (n: number) => void;
  const answered = new Promise<number>((resolve) => (answer = resolve));
  const { server, errors } = await serve(channel, {
    maxMessageSize: 2048,
    requests: { wait: () => answered },
  });
  const proxy = await proxyTo(server.url);
  const { client, gaps, reaches } = dial(proxy.url, channel);
  const names = upTo(200).map((n) => `ström/${'ü'.repeat(30)}/${n}`);
  const topics = await Promise.all(names.map((name) => watchLive(client.topic(name))));
  const waiting = upTo(700).map(() => client.request('wait').then());
  await until(() => server.stats().queues.requests === 700);
  proxy.cut();
  names.forEach((topic, n) => server.broadcast({ n }, { topic }));
  await reaches('reconnecting');

  await until(() => topics.every(({ values }) => values.length));
  answer(7);
  expect(new Set(await Promise.all(waiting))).toEqual(new Set([7]));
  expect([numbers(topics.flatMap(({ values }) => values)), gaps, errors]).toEqual([
    upTo(200),
    [],
    [],
  ]);
});

it.each(['actorwire.v1', 'plain'] as const)(
  'a state that a %s client cannot read takes the older one with it, until one comes that it can',
  async (protocol) => {
    const version = (modes: [string, ...string[]]) =>
      defineChannel({
        toClient: z.object({ name: z.string(), mode: z.enum(modes) }),
        key: ({ name }) => name,
      });
    const { server } = await serve(version(['ok', 'off', 'overheated']));
    const { client, errors, gaps } = await join(server.url, version(['ok', 'off']), { protocol });
    const shown = record(client.latestOf('boiler'));
    for (const [index, mode] of ['ok', 'overheated', 'off'].entries()) {
      server.broadcast({ name: 'boiler', mode });
      await until(() => shown.length === index + 2);
    }

    expect(shown.map((state) => state?.mode)).toEqual([undefined, 'ok', undefined, 'off']);
    expect(errors).toMatchObject([
      { code: 'INVALID', message: expect.stringContaining('"boiler"') },
    ]);
    expect(gaps).toEqual([{ reason: 'invalid' }]);
  },
);

it('topics that are left in one turn share their messages', async () => {
  const { server } = await serve(events);
  const sent: string[] = [];
  const { client } = await join(server.url, events, {
    createSocket: (url, protocols) => {
      const socket = new WebSocket(url, protocols);
      const send = socket.send.bind(socket);
      return Object.assign(socket, { send: (text: string) => (sent.push(text), send(text)) });
    },
  });
  const subscriptions = upTo(20).map((n) => client.topic(`room ${n}`).subscribe());
  await client.send({ n: 0 });
  subscriptions.forEach((subscription) => subscription.unsubscribe());

  await until(() => sent.join().match(/"unsubscribe"/g)?.length === 20);
  expect(sent.filter((text) => text.includes('"unsubscribe"'))).toHaveLength(1);
});
