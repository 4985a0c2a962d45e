import { Socket } from 'node:net';
import { map } from 'rxjs';
import { describe, expect, expectTypeOf, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import { StatusWs } from 'actorwire/node';
import {
  bareSocket,
  codes,
  events,
  join,
  nextTurn,
  numbers,
  rawV1,
  record,
  serve,
  until,
  upTo,
} from '../support/channel.js';

describe.each(['actorwire.v1', 'plain'] as const)('a %s client', (protocol) => {
  it('gets broadcasts and direct sends in one order, and only its own', async () => {
    const { server } = await serve(events);
    const first = await join(server.url, events, { protocol });
    const second = await join(server.url, events, { protocol });
    await first.client.send({ n: 0 });
    const { message, peer } = await server.next();
    server.broadcast({ n: 1 });
    peer.send({ n: 2 });
    server.broadcast({ n: 3 });

    await until(() => first.messages.length === 3 && second.messages.length === 2);
    expect(message).toEqual({ n: 0 });
    expect(peer.protocol).toBe(protocol);
    expect(numbers(first.messages)).toEqual([1, 2, 3]);
    expect(numbers(second.messages)).toEqual([1, 3]);
    expect(first.states).toEqual(['connecting', 'open']);
  });

  it('gets and sends rich values, each transform applied once', async () => {
    const rich = z.object({
      at: z.date(),
      ids: z.set(z.bigint()),
      twice: z.number().transform((n) => n * 2),
    });
    const channel = defineChannel({ toClient: rich, toServer: rich });
    const { server } = await serve(channel);
    const { client, messages } = await join(server.url, channel, { protocol });
    const sent = { at: new Date(5), ids: new Set([2n ** 64n]), twice: 2 };
    server.broadcast(sent);
    await client.send(sent);

    expect((await server.next()).message).toEqual({ ...sent, twice: 4 });
    await until(() => messages.length);
    expect(messages).toEqual([{ ...sent, twice: 4 }]);
  });

  it('reports a message that its own schema refuses, and goes on', async () => {
    const { server } = await serve(events);
    const strict = defineChannel({ ...events, toClient: z.object({ n: z.int() }) });
    const { messages, errors } = await join(server.url, strict, { protocol });
    for (const n of [1, 1.5, 2]) server.broadcast({ n });

    await until(() => messages.length === 2);
    expect(numbers(messages)).toEqual([1, 2]);
    expect(errors).toMatchObject([{ code: 'INVALID', issues: [{ path: ['n'] }] }]);
  });

  it('has an invalid command reported, and its next one handled', async () => {
    const { server, errors } = await serve(events);
    const loose = defineChannel({ ...events, toServer: z.unknown() });
    const { client } = await join(server.url, loose, { protocol });
    const [bad, good] = await Promise.allSettled([client.send({ n: 'x' }), client.send({ n: 1 })]);

    expect((await server.next()).message).toEqual({ n: 1 });
    expect(errors).toMatchObject([
      { code: 'INVALID', issues: [{ path: ['n'] }], peerId: server.peers[0]!.id },
    ]);
    expect(good.status).toBe('fulfilled');
    if (protocol !== 'plain')
      expect(bad).toMatchObject({ reason: { code: 'INVALID', issues: [{ path: ['n'] }] } });
  });

  it('is not disturbed by subscribers that throw, nor is the server', async () => {
    const { server, errors: serverErrors } = await serve(events);
    const { client, messages, errors } = await join(server.url, events, { protocol });
    const boom = new Error('boom');
    const explode = () => {
      throw boom;
    };
    client.messages$.subscribe(explode);
    client.messages$.pipe(map(explode)).subscribe();
    server.received$.pipe(map((received) => received)).subscribe(async () => explode());
    server.received$.subscribe(({ message }) => server.broadcast(message));
    await client.send({ n: 1 });
    await client.send({ n: 2 });

    await until(() => messages.length === 2);
    expect(errors.map(({ cause }) => cause)).toEqual([boom, boom, boom]);
    expect(serverErrors.map(({ cause }) => cause)).toEqual([boom, boom]);
    expect(client.state).toBe('open');
  });

  it('gets what was sent to it before peer.close, and stays closed', async () => {
    const { server, peerEvents } = await serve(events);
    const { client, messages, reaches } = await join(server.url, events, { protocol });
    const peer = server.peers[0]!;
    peer.send({ n: 1 });
    peer.close(`Go away ${'é'.repeat(200)}`);

    await reaches('closed');
    expect(numbers(messages)).toEqual([1]);
    expect(client.closeReason).toMatchObject({
      code: 'CLOSED',
      message: expect.stringContaining('Go away é'),
    });
    expect(peer.send({ n: 2 })).toBe(false);
    expect(peerEvents.map(({ type }) => type)).toEqual(['connect', 'disconnect', 'end']);
  });

  it('delivers commands that it did not await before closing', async () => {
    const { server, peerEvents } = await serve(events);
    const received = record(server.received$);
    const { client } = await join(server.url, events, { protocol });
    const sends = upTo(1000).map((n) => client.send({ n }));
    await client.close();

    await Promise.all(sends);
    await until(() => peerEvents.at(-1)?.type === 'end');
    expect(received.map(({ message }) => message.n)).toEqual(upTo(1000));
    await expect(client.send({ n: 0 })).rejects.toMatchObject({ code: 'CLOSED' });
  });
});

describe('broadcast', () => {
  it('throws INVALID naming the field, and sends only the fields of the schema', async () => {
    const { server } = await serve(events);
    const { texts } = await bareSocket(server.url);
    // @ts-expect-error -- n must be a number
    expect(() => server.broadcast({ n: 'x' })).toThrow(
      expect.objectContaining({ code: 'INVALID', message: expect.stringContaining('n: ') }),
    );
    const withSecret = { n: 1, secret: 'hunter2' };
    server.broadcast(withSecret);

    await until(() => texts.length);
    expect(texts).toEqual(['{"n":1}']);
  });

  it.each([0, 108, 109, 110, 111, 65_518, 65_519, 65_520, 65_521, 300_000])(
    'frames a payload padded by %i',
    async (length) => {
      const { server } = await serve(events);
      const { parsed } = await bareSocket(server.url);
      const sent = [
        { n: 1, pad: 'x'.repeat(length) },
        { n: 2, pad: 'é😀\ud800' },
      ];
      sent.forEach((message) => server.broadcast(message));

      await until(() => parsed().length === 2);
      expect(parsed()).toEqual(sent);
    },
  );

  it('validates once, and gives each socket one write for a whole turn', async () => {
    const check = vi.fn(() => true);
    const counted = defineChannel({ ...events, toClient: events.toClient.refine(check) });
    const { server } = await serve(counted);
    const plain = await bareSocket(server.url);
    const v1 = await rawV1(server.url);
    const write = vi.spyOn(Socket.prototype, 'write');
    for (const n of upTo(20)) {
      server.broadcast({ n });
      if (n === 10) server.peers.forEach((peer) => peer.send({ n: -1 }));
      await Promise.resolve();
    }

    await until(() => plain.texts.length === 21 && v1.frames('msg').length === 21);
    const port = Number(new URL(server.url).port);
    const serverWrites = write.mock.contexts.filter(
      (socket) => (socket as Socket).localPort === port,
    );
    write.mockRestore();
    expect(serverWrites).toHaveLength(2);
    expect(check).toHaveBeenCalledTimes(22);
  });
});

describe('a plain peer', () => {
  it('is taken as it really sends', async () => {
    const { server, errors } = await serve(events);
    const received = record(server.received$);
    const { socket } = await bareSocket(server.url);
    socket.send('\ufeff{"n":1}');
    socket.send('{"n":2}\r\n');
    socket.send(JSON.stringify({ n: 3 }, null, 2));
    socket.send(Buffer.from('\ufeff{"n":4}\n'), { binary: true });
    const split = Buffer.from('{"n":5,"pad":"é"}');
    socket.send(split.subarray(0, -3), { binary: false, fin: false });
    socket.ping();
    socket.send(split.subarray(-3), { binary: false });

    await until(() => received.length === 5);
    expect(received.map(({ message }) => message)).toEqual([
      ...upTo(4, 1).map((n) => ({ n })),
      { n: 5, pad: 'é' },
    ]);
    expect(errors).toEqual([]);
  });

  it('has what is not JSON reported, and nothing else lost', async () => {
    const { server, errors } = await serve(events);
    const { socket } = await bareSocket(server.url);
    for (const junk of ['', '{', Buffer.from([0xff, 0xfe])]) socket.send(junk);
    socket.send('{"n":1}');

    expect((await server.next()).message).toEqual({ n: 1 });
    expect(codes(errors)).toEqual(['INVALID', 'INVALID', 'INVALID']);
    expect(errors[0]?.message).toBe('Not JSON in UTF-8: Unexpected end of JSON input');
  });
});

describe('commands', () => {
  it('wait for the first subscribers, who all get them', async () => {
    const { server } = await serve(events);
    const { client } = await join(server.url, events);
    await Promise.all(upTo(3).map((n) => client.send({ n })));
    const [first, second] = [record(server.received$), record(server.received$)];
    await nextTurn();

    expect(first.map(({ message }) => message.n)).toEqual([0, 1, 2]);
    expect(second).toEqual(first);
  });

  it('are acknowledged only as fast as a loop takes them, while the rest flows', async () => {
    const { server } = await serve(events, { capacity: 4 });
    const { client, messages } = await join(server.url, events);
    let acknowledged = 0;
    for (const n of upTo(1000)) void client.send({ n }).then(() => acknowledged++);
    const taken = [];
    for await (const { message } of server) {
      if (taken.push(message.n) === 1000) break;
      if (taken.length > 3) continue;
      server.broadcast(message);
      await until(() => messages.length === taken.length && acknowledged >= taken.length + 4);
      expect(acknowledged).toBe(taken.length + 4);
    }
    expect(taken).toEqual(upTo(1000));
  });

  it('of a plain peer stay in its own buffers while no one takes them', async () => {
    const { server, errors } = await serve(events, { capacity: 4, maxQueuedBytes: 2 ** 21 });
    const { socket, texts } = await bareSocket(server.url);
    const pad = 'x'.repeat(100_000);
    for (const n of upTo(400)) socket.send(JSON.stringify({ n, pad }));
    for (const n of upTo(50)) {
      server.broadcast({ n });
      await until(() => texts.length > n);
    }
    expect(socket.bufferedAmount).toBeGreaterThan(0);

    for (const n of upTo(400)) expect((await server.next()).message.n).toBe(n);
    expect(errors).toEqual([]);
  });

  it('that were acknowledged can still be taken after close', async () => {
    const { server } = await serve(events);
    const { client } = await join(server.url, events);
    await Promise.all([client.send({ n: 1 }), client.send({ n: 2 })]);
    await server.close();
    const taken = [];
    for await (const { message } of server) taken.push(message.n);

    expect(taken).toEqual([1, 2]);
    await expect(server.next()).rejects.toMatchObject({ code: 'CLOSED' });
    expect(() => server.broadcast({ n: 1 })).toThrow(expect.objectContaining({ code: 'CLOSED' }));
  });

  it('reach a loop and a subscriber alike', async () => {
    const { server } = await serve(events);
    const { client } = await join(server.url, events);
    const seen = record(server.received$.pipe(map(({ message }) => message.n)));
    for (const n of upTo(5)) void client.send({ n });
    const taken = [];
    for await (const { message } of server) if (taken.push(message.n) === 3) break;

    await until(() => seen.length === 5);
    expect(taken).toEqual([0, 1, 2]);
    expect(seen).toEqual(upTo(5));
  });
});

it('is generic over its two schemas', async () => {
  await using server: StatusWs<typeof events.toClient, typeof events.toServer> =
    await StatusWs.listen(events, { port: 0 });
  expectTypeOf<Awaited<ReturnType<typeof server.next>>['message']>().toEqualTypeOf<{
    n: number;
    pad?: string;
  }>();
  expect(server.url).toMatch(/^ws:\/\/127\.0\.0\.1:\d+$/);
});

it.each(['actorwire.v1', 'plain'] as const)(
  'every %s socket is written the very same buffer',
  async (protocol) => {
    const { server } = await serve(events);
    const clients = await Promise.all(upTo(3).map(() => join(server.url, events, { protocol })));
    const write = vi.spyOn(Socket.prototype, 'write');
    for (const n of upTo(20)) server.broadcast({ n });
    await until(() => clients.every(({ messages }) => messages.length === 20));
    const buffers = write.mock.calls.map(([data]) => data);
    write.mockRestore();

    expect(buffers).toHaveLength(3);
    expect(new Set(buffers).size).toBe(1);
  },
);
