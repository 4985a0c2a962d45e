import { firstValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { WebSocket } from 'ws';
import type { Client } from 'actorwire';
import {
  bareSocket,
  dial,
  events,
  join,
  nextTurn,
  numbers,
  proxyTo,
  record,
  serve,
  states,
  until,
  upTo,
} from '../support/channel.js';

type StatesClient = Client<typeof states.toClient>;

function shown(source: Pick<StatesClient, 'latest$'>) {
  const maps = record(source.latest$);
  return () => Object.fromEntries([...maps.at(-1)!].map(([key, { n }]) => [key, n]));
}

describe.each(['actorwire.v1', 'plain'] as const)('a %s client of states', (protocol) => {
  it('gets the latest of each key first, then every update', async () => {
    const { server } = await serve(states);
    for (const [n, name] of ['a', 'b', 'a', 'gone'].entries()) server.broadcast({ name, n });
    server.retire('gone');
    const { messages } = await join(server.url, states, { protocol });
    await until(() => messages.length === 2);
    for (const n of upTo(10, 4)) server.broadcast({ name: 'a', n });

    await until(() => messages.at(-1)?.n === 13);
    expect(numbers(messages)).toEqual([2, 1, ...upTo(10, 4)]);
  });

  it('joins a running feed with no key going back or ending stale', async () => {
    const { server } = await serve(states);
    let n = 0;
    const update = () => server.broadcast({ name: `key${n % 500}`, n: n++ });
    upTo(500).forEach(update);
    const { client, messages } = dial(server.url, states, { protocol });
    const latest = shown(client);
    while (messages.length < 1500) {
      upTo(7).forEach(update);
      await nextTurn();
    }

    const final = Object.fromEntries(upTo(500, n - 500).map((last) => [`key${last % 500}`, last]));
    await until(() => Object.entries(final).every(([key, last]) => latest()[key] === last));
    const seen = new Map<string, number>();
    for (const { name, n } of messages) {
      expect(n).toBeGreaterThan(seen.get(name) ?? -1);
      seen.set(name, n);
    }
  });
});

it('a late subscriber gets the latest of each key first, and latest$ is the current map', async () => {
  const { server } = await serve(states);
  const { client, messages } = await join(server.url, states);
  const maps = record(client.latest$);
  for (const [n, name] of ['a', '__proto__', 'a'].entries()) server.broadcast({ name, n });
  await until(() => messages.length === 3);

  expect(numbers(record(client.messages$))).toEqual([2, 1]);
  expect([...(await firstValueFrom(client.latest$)).keys()]).toEqual(['a', '__proto__']);
  expect(maps[0]!.size).toBe(0);
});

it('latestOf follows one key and no other', async () => {
  const { server } = await serve(states);
  const { client } = await join(server.url, states);
  const values = record(client.latestOf('a'));
  server.broadcast({ name: 'a', n: 1 });
  server.broadcast({ name: 'b', n: 2 });
  server.retire('a');

  await until(() => values.length === 3);
  expect(values).toEqual([undefined, { name: 'a', n: 1 }, undefined]);
});

describe('a client that was away', () => {
  it.each([
    ['within the replay limit', {}, [4]],
    ['past the replay limit', { maxMessages: 1 }, [0, 4]],
  ])('learns of retired keys %s', async (_name, replay, resent) => {
    const { server } = await serve(states, { replay });
    const proxy = await proxyTo(server.url);
    for (const [n, name] of ['same', 'retired', 'changed'].entries()) server.broadcast({ name, n });
    const { client, messages, gaps, reaches } = await join(proxy.url, states);
    const latest = shown(client);
    await until(() => messages.length === 3);
    await client.send({ n: 0 });
    proxy.goOffline();
    await reaches('reconnecting');
    server.retire('retired');
    server.broadcast({ name: 'changed', n: 3 });
    server.broadcast({ name: 'changed', n: 4 });
    await nextTurn();
    proxy.goOnline();

    await until(() => latest().changed === 4 && !('retired' in latest()));
    expect(latest()).toEqual({ same: 0, changed: 4 });
    expect(numbers(messages.slice(3))).toEqual(resent);
    expect(gaps).toEqual([]);
  });

  it("holds exactly a restarted server's keys, in topics too", async () => {
    const [{ server: old }, { server: restarted }] = [await serve(states), await serve(states)];
    for (const options of [{}, { topic: 't' }]) {
      old.broadcast({ name: 'old', n: 1 }, options);
      restarted.broadcast({ name: 'new', n: 2 }, options);
    }
    const proxy = await proxyTo(old.url);
    const { client, gaps } = await join(proxy.url, states);
    const [main, topic] = [shown(client), shown(client.topic('t'))];
    await until(() => main().old && topic().old);
    proxy.retarget(restarted.url);
    proxy.cut();

    await until(() => !main().old && !topic().old);
    expect([main(), topic()]).toEqual([{ new: 2 }, { new: 2 }]);
    expect(gaps).toEqual([{ reason: 'restart' }]);
  });
});

it('a direct state is for its peer alone, and the newer of it and a broadcast wins', async () => {
  const { server } = await serve(states);
  const proxy = await proxyTo(server.url);
  const { client, reaches } = await join(proxy.url, states);
  const latest = shown(client);
  const peer = server.peers[0]!;
  proxy.goOffline();
  await reaches('reconnecting');
  peer.send({ name: 'a', n: 1 });
  server.broadcast({ name: 'a', n: 2 });
  server.broadcast({ name: 'b', n: 3 });
  peer.send({ name: 'b', n: 4 });
  peer.send({ name: 'retired', n: 5 });
  server.retire('retired');
  peer.send({ name: 'own', n: 6 });
  proxy.goOnline();
  const newcomer = await bareSocket(server.url);

  await until(() => latest().own && newcomer.texts.length === 2);
  expect(latest()).toEqual({ a: 2, b: 4, own: 6 });
  expect(numbers(newcomer.parsed())).toEqual([2, 3]);
});

it('refuses a key past maxKeys, until one is retired', async () => {
  const { server } = await serve(states, { maxKeys: 2 });
  server.broadcast({ name: 'a', n: 1 });
  server.broadcast({ name: 'a', n: 1 }, { topic: 't' });
  server.broadcast({ name: 'a', n: 2 });
  const third = () => server.broadcast({ name: 'b', n: 1 });

  expect(third).toThrow(
    expect.objectContaining({ code: 'OVERLOADED', message: expect.stringContaining('maxKeys') }),
  );
  server.retire('a', { topic: 't' });
  expect(third).not.toThrow();
});

it('refuses to retire on a channel of events', async () => {
  const { server } = await serve(events);
  expect(() => server.retire('a')).toThrow(expect.objectContaining({ code: 'INVALID' }));
});

it('a cut right after the welcome of a restarted server loses neither the gap nor the snapshot', async () => {
  const [{ server: old }, { server: restarted }] = [await serve(states), await serve(states)];
  old.broadcast({ name: 'old', n: 1 });
  restarted.broadcast({ name: 'new', n: 2 });
  const urls = [old.url, restarted.url, restarted.url];
  const { client, gaps } = await join(old.url, states, {
    createSocket: (_url, protocols) => {
      const socket = new WebSocket(urls.shift()!, protocols);
      const emit = socket.emit.bind(socket);
      if (urls.length !== 1) return socket;
      socket.emit = (event: string, ...args: unknown[]) => {
        if (event !== 'message' || !String(args[0]).includes('welcome'))
          return emit(event, ...args);
        emit(event, Buffer.from(JSON.stringify(JSON.parse(String(args[0]))[0])), false);
        socket.terminate();
        return true;
      };
      return socket;
    },
  });
  const latest = shown(client);
  await until(() => latest().old);
  await old.close();

  await until(() => latest().new && !latest().old);
  expect(gaps).toEqual([{ reason: 'restart' }]);
});
