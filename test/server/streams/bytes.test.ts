import { deflateSync } from 'node:zlib';
import { expect, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import {
  dial,
  foreignServer,
  join,
  nextTurn,
  numbers,
  proxyTo,
  rawV1,
  record,
  serve,
  states,
  tap,
  until,
  upTo,
  watchLive,
} from '../../support/channel.js';
import { acme, fleet } from '../../support/fleet.js';

vi.mock('node:zlib', async (original) => {
  const zlib = await original<typeof import('node:zlib')>();
  return { ...zlib, deflateSync: vi.fn(zlib.deflateSync) };
});

const pad = 'a long text that does not change';

it('an update of a keyed channel is sent as what changed, but whole to a client that did not ask', async () => {
  const { server } = await serve(states);
  server.broadcast({ name: 'a', n: 1, pad });
  const wire = tap();
  const { messages } = await join(server.url, states, wire);
  const released = await rawV1(server.url);
  await until(() => messages.length && released.frames('synced').length);
  server.broadcast({ name: 'a', n: 2, pad });
  server.broadcast({ name: 'a', n: 2 });

  await until(() => messages.length === 3 && released.frames('msg').length === 3);
  expect(wire.frames('states').at(-1).d).toEqual(['a', { n: 2 }, 'a', { pad: [] }]);
  expect(messages).toEqual(
    [1, 2].map((n): object => ({ name: 'a', n, pad })).concat({ name: 'a', n: 2 }),
  );
  expect(released.frames('msg').map(({ d }) => d)).toEqual(messages);
});

it('a change that is no smaller than the state is sent whole', async () => {
  const lists = defineChannel({ toClient: z.array(z.int()), key: () => 'k' });
  const { server } = await serve(lists);
  const wire = tap();
  const { messages } = await join(server.url, lists, wire);
  await until(() => wire.frames('synced').length);
  server.broadcast([1, 2, 3]);
  server.broadcast([4, 5, 6]);

  await until(() => messages.length === 2);
  expect(wire.frames('states').flatMap(({ d }) => d)).toEqual(['k', [[1, 2, 3]], 'k', [[4, 5, 6]]]);
});

it('a value is never changed after it was given, and a subscriber that changes it spoils no other', async () => {
  const nested = defineChannel({
    toClient: z.object({
      at: z.date(),
      tags: z.unknown(),
      box: z.object({ n: z.int(), pad: z.string() }),
    }),
    key: () => 'k',
  });
  const state = (n: number) => ({ at: new Date(n), tags: { list: ['a'] }, box: { n, pad } });
  const { server } = await serve(nested);
  const { messages } = await join(server.url, nested);
  for (const n of upTo(3)) {
    server.broadcast(state(n));
    await until(() => messages.length > n);
    if (n === 0) (messages[0]!.tags as { list: string[] }).list.push('spoiled');
  }

  expect(messages.slice(1)).toEqual([state(1), state(2)]);
  expect(messages[0]!.box).toEqual({ n: 0, pad });
});

it("changes stay right around a peer's own state and across a reconnect", async () => {
  const { server } = await serve(states);
  const proxy = await proxyTo(server.url);
  const wire = tap();
  const { messages, reaches, errors } = await join(proxy.url, states, wire);
  const expectNext = async (
    send: (state: z.infer<typeof states.toClient>) => unknown,
    n: number,
    text: string,
  ) => {
    send({ name: 'a', n, pad: text });
    await until(() => messages.at(-1)?.n === n);
    expect(messages.at(-1)).toEqual({ name: 'a', n, pad: text });
  };
  const broadcast = server.broadcast.bind(server);
  await expectNext(broadcast, 1, pad);
  await expectNext((state) => server.peers[0]!.send(state), 2, 'private');
  await expectNext(broadcast, 3, pad);
  proxy.cut();
  await reaches('reconnecting');
  for (const n of [4, 5, 6]) await expectNext(broadcast, n, pad);

  expect(wire.frames('states').at(-1).d).toEqual(['a', { n: 6 }]);
  expect(errors.filter(({ code }) => code !== 'UNAVAILABLE')).toEqual([]);
});

it('a large batch and a snapshot are compressed once, for all clients', async () => {
  const { server } = await serve(fleet);
  const tick = (n: number) =>
    upTo(256).forEach((id) =>
      server.stream('vehicles', acme).broadcast({ id: `vehicle ${id}`, n, pad }),
    );
  tick(0);
  vi.mocked(deflateSync).mockClear();
  const wires = upTo(4).map(tap);
  const lists = await Promise.all(
    wires.map(async (wire) =>
      watchLive((await join(server.url, fleet, wire)).client.stream('vehicles', acme)),
    ),
  );
  expect(deflateSync).toHaveBeenCalledTimes(2);
  tick(1);

  await until(() => lists.every(({ values }) => values.length === 512));
  expect(deflateSync).toHaveBeenCalledTimes(3);
  for (const { messages } of wires) {
    const compressed = messages.filter(({ isBinary }) => isBinary);
    expect(compressed.map(({ bytes, text }) => bytes < text.length / 4)).toEqual([
      true,
      true,
      true,
    ]);
  }
});

it('what is for one peer alone is never compressed', async () => {
  const secret = 's'.repeat(20_000);
  const channel = defineChannel({
    toClient: z.string(),
    requests: { read: { input: z.void(), output: z.string() } },
  });
  const { server } = await serve(channel, { requests: { read: () => secret } });
  const wire = tap();
  const { client, messages } = await join(server.url, channel, wire);
  server.broadcast('p'.repeat(20_000));
  server.peers[0]!.send(secret);
  await client.request('read');

  expect(messages).toHaveLength(2);
  const compressed = wire.messages.filter(({ isBinary }) => isBinary);
  expect(compressed.map(({ text }) => JSON.parse(text).d[0])).toEqual(['p']);
});

it('latest$ gives no half-loaded map, and few copies of a large one', async () => {
  const { server } = await serve(states);
  upTo(5000).forEach((n) => server.broadcast({ name: `key ${n}`, n, pad }));
  const { client } = dial(server.url, states);
  const plain = dial(server.url, states, { protocol: 'plain' });
  const [maps, plainMaps] = [record(client.latest$), record(plain.client.latest$)];
  await until(() => maps.length > 1 && plainMaps.at(-1)!.size === 5000);
  expect(maps.map(({ size }) => size)).toEqual([0, 5000]);
  expect(plainMaps.filter(({ size }) => size > 1000).length).toBeLessThan(200);
  for (const n of upTo(3)) {
    server.broadcast({ name: 'key 0', n: -n });
    await nextTurn();
  }

  await until(() => maps.at(-1)!.get('key 0')!.n === -2);
  expect(maps[1]!.get('key 0')!.n).toBe(0);
});

it.each([
  ['a change with nothing to apply to', '{"t":"states","d":["a",{"n":2}]}'],
  ['a corrupt compressed message', Buffer.from([0x78, 0x9c, 0xff, 0xff])],
])('%s makes the client reconnect', async (_name, message) => {
  let connections = 0;
  const url = await foreignServer((socket) => {
    const welcome = {
      session: 's',
      resumed: false,
      epoch: 'e',
      seq: 0,
      heartbeat: 9999,
      maxMessageSize: 9999,
    };
    socket.send('{"t":"greeting","protocol":"actorwire.v1","streams":true}');
    socket.once('message', () => {
      socket.send(JSON.stringify({ t: 'welcome', ...welcome }));
      socket.send(connections++ ? '{"t":"states","d":["a",[{"name":"a","n":3}]]}' : message);
    });
  });
  const { messages, errors } = dial(url, states);

  await until(() => messages.length);
  expect([numbers(messages), errors]).toMatchObject([[3], [{ code: 'PROTOCOL' }]]);
});
