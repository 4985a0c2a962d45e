import { createServer } from 'node:http';
import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import { StatusWs, type StatusWsOptions } from 'actorwire/node';
import { CLIENT_FRAMES } from '../../src/channel/client-frames.js';
import { almostFrames } from '../support/arbitrary-frames.js';
import {
  bareSocket,
  codes,
  events,
  fakeClock,
  join,
  nextTurn,
  rawV1,
  record,
  serve,
  states,
  until,
  upTo,
} from '../support/channel.js';

describe('maxMessageSize', () => {
  it('fails only the command that is too large, counting bytes', async () => {
    const { server } = await serve(events, { maxMessageSize: 200 });
    const received = record(server.received$);
    const { client, states: seen } = await join(server.url, events);
    const pads = ['x'.repeat(150), 'é'.repeat(150), 'x'.repeat(150), ...upTo(20).map(() => 'é')];
    const outcomes = await Promise.allSettled(pads.map((pad, n) => client.send({ n, pad })));

    expect(outcomes[1]).toMatchObject({ reason: { code: 'TOO_LARGE' } });
    expect(received.map(({ message }) => message.n)).toEqual([0, ...upTo(21, 2)]);
    expect(seen).toEqual(['connecting', 'open']);
  });

  it('closes a plain peer with 1009', async () => {
    const { server, errors } = await serve(events, { maxMessageSize: 200 });
    const { socket, closed } = await bareSocket(server.url);
    socket.send('x'.repeat(201));

    expect((await closed).code).toBe(1009);
    expect(errors).toMatchObject([
      { code: 'TOO_LARGE', message: expect.stringContaining('maxMessageSize') },
    ]);
  });
});

it('maxDepth refuses a deep command before its schema sees it', async () => {
  const anything = defineChannel({ ...events, toServer: z.json() });
  const { server, errors } = await serve(anything, { maxDepth: 2 });
  const { client } = await join(server.url, anything);
  const { socket } = await bareSocket(server.url);

  await expect(client.send([[[]]])).rejects.toThrow('maxDepth');
  socket.send('['.repeat(100_000) + ']'.repeat(100_000));
  socket.send('[[1]]');
  expect((await server.next()).message).toEqual([[1]]);
  expect(codes(errors)).toEqual(['INVALID', 'INVALID']);
});

it('maxMessagesPerSecond slows a peer, loses nothing, and slows no other', async () => {
  fakeClock();
  const { server, errors } = await serve(events, { maxMessagesPerSecond: 10 });
  const received = record(server.received$);
  const { client: hasty } = await join(server.url, events);
  const { client: calm } = await join(server.url, events);
  await Promise.all(upTo(29).map((n) => hasty.send({ n })));
  const held = hasty.send({ n: 29 });
  vi.advanceTimersByTime(1900);
  await calm.send({ n: -1 });
  await calm.send({ n: -2 });
  expect(received.at(-1)?.message.n).toBe(-2);
  expect(received).toHaveLength(31);

  vi.advanceTimersByTime(100);
  await held;
  expect(errors).toMatchObject([
    { code: 'OVERLOADED', message: expect.stringContaining('maxMessagesPerSecond') },
  ]);
});

it('maxConnections answers 503 until one leaves', async () => {
  const { server, errors } = await serve(events, { maxConnections: 1 });
  const first = await bareSocket(server.url);
  await expect(bareSocket(server.url)).rejects.toThrow('503');
  expect(errors).toMatchObject([
    { code: 'OVERLOADED', message: expect.stringContaining('maxConnections') },
  ]);
  first.socket.close();
  await until(() => server.peers.length === 0);
  await bareSocket(server.url);
});

describe('commands that no one takes', () => {
  it('are refused past maxQueuedBytes, and those before them are kept', async () => {
    const { server } = await serve(events, { maxQueuedBytes: 3000 });
    const { client } = await join(server.url, events);
    const [, , third] = upTo(3).map((n) => client.send({ n, pad: 'x'.repeat(1000) }));
    await expect(third).rejects.toThrow('maxQueuedBytes');
    const { socket, closed } = await bareSocket(server.url);
    socket.send(JSON.stringify({ n: 9, pad: 'x'.repeat(1000) }));

    expect((await closed).code).toBe(1013);
    expect([await server.next(), await server.next()].map(({ message }) => message.n)).toEqual([
      0, 1,
    ]);
  });

  it('are refused past the send window', async () => {
    const { server } = await serve(events, { capacity: 1 });
    const raw = await rawV1(server.url);
    raw.send(...upTo(258, 1).map((id) => ({ t: 'send', id, d: { n: id } })));

    await until(() => raw.frames('error').length);
    expect(raw.frames('error')).toMatchObject([{ id: 258, error: { code: 'OVERLOADED' } }]);
    expect(raw.frames('ack')).toEqual([{ t: 'ack', id: 1 }]);
  });
});

it('a client that never acknowledges its refusals loses its session', async () => {
  const { server, peerEvents } = await serve(events, { maxReplyBytes: 1000 });
  const raw = await rawV1(server.url);
  raw.send(...upTo(100, 1).map((id) => ({ t: 'send', id, d: null })));

  expect((await raw.closed).code).toBe(1013);
  expect(peerEvents.at(-1)?.type).toBe('end');
});

it('a client that keeps asking and never reads is cut', async () => {
  const { server, errors } = await serve(events, { maxMessagesPerSecond: Infinity });
  const raw = await rawV1(server.url);
  raw.socket.pause();
  const asks = upTo(2000).map((id) => ({ t: 'subscribe', topic: 'x'.repeat(256), id }));
  for (let round = 0; round < 100 && errors.length === 0; round++) {
    raw.send(...asks);
    await until(() => raw.socket.bufferedAmount === 0 || errors.length);
    await nextTurn();
  }
  await until(() => server.peers.length === 0);
  expect(errors[0]?.message).toContain('does not read');
});

it('no frames whatever harm the server or another client', async () => {
  const channel = defineChannel({
    ...states,
    requests: { add: { input: z.number(), output: z.number() } },
  });
  const { server } = await serve(channel, {
    requests: { add: (n) => n + 1 },
    maxMessagesPerSecond: Infinity,
  });
  server.received$.subscribe();
  const bystander = await join(server.url, channel);
  const frames = fc.array(
    fc.oneof({ arbitrary: almostFrames(CLIENT_FRAMES), weight: 9 }, fc.jsonValue()),
    { maxLength: 30, size: 'max' },
  );
  const property = fc.asyncProperty(frames, async (sent) => {
    const raw = await rawV1(server.url);
    for (const frame of sent) raw.socket.send(JSON.stringify(frame));
    raw.send({ t: 'bye' });
    expect((await raw.closed).code).toBe(1000);
    expect(await bystander.client.request('add', 1)).toBe(2);
    expect(server.peers).toHaveLength(1);
  });
  await fc.assert(property, { seed: 3, numRuns: 100 });
  expect(bystander.errors).toEqual([]);
});

it('a malformed frame is answered with the cause, and the rest of its batch is handled', async () => {
  const { server } = await serve(events);
  const raw = await rawV1(server.url);
  raw.send({ t: 'send' }, { t: 'from-the-future' }, { t: 'send', id: 1, d: { n: 1 }, extra: true });
  raw.send(...upTo(2049).map(() => ({ t: 'pong' })));

  expect((await server.next()).message).toEqual({ n: 1 });
  await until(() => raw.frames('problem').length === 2);
  expect(raw.frames('problem').map(({ error }) => error)).toEqual([
    { code: 'INVALID', message: 'A "send" frame has a bad or missing "id".' },
    { code: 'TOO_LARGE', message: 'A message may hold 2048 frames at most.' },
  ]);
});

it.each<[string, StatusWsOptions]>([
  ['port', { server: createServer() }],
  ['path', { path: 'live' }],
  ['heartbeat', { heartbeat: 0 }],
  ['maxMessageSize', { maxMessageSize: Infinity }],
  ['maxConnections', { maxConnections: NaN }],
  ['capacity', { capacity: -1 }],
  ['replay.maxAge', { replay: { maxAge: Infinity } }],
])('a bad %s is refused by name', async (name, options) => {
  await expect(StatusWs.listen(events, { port: 0, ...options })).rejects.toMatchObject({
    code: 'INVALID',
    message: expect.stringContaining(`${name} must be`),
  });
});

it('a large command is not made small by the rest of its batch', async () => {
  const { server } = await serve(events, { maxQueuedBytes: 10_000 });
  const raw = await rawV1(server.url);
  raw.send(
    { t: 'send', id: 1, d: { n: 1, pad: 'x'.repeat(20_000) } },
    ...upTo(99).map(() => ({ t: 'pong' })),
  );
  await until(() => raw.frames('error').length);
  expect(raw.frames('error')[0].error.message).toContain('maxQueuedBytes');
});

it('answers that wait for peers who are away are bounded together', async () => {
  const channel = defineChannel({
    ...events,
    requests: { big: { input: z.void(), output: z.string() } },
  });
  const requests = { big: () => 'x'.repeat(1000) };
  const { server, errors, peerEvents } = await serve(channel, { requests, maxParkedBytes: 2500 });
  for (let peers = 0; peers < 3; peers++) {
    const raw = await rawV1(server.url);
    raw.send({ t: 'request', id: 1, name: 'big' });
    await until(() => raw.frames('last').length);
    raw.socket.terminate();
    await until(() => server.peers.length === 0);
  }
  expect(peerEvents.filter(({ type }) => type === 'end')).toHaveLength(1);
  expect(errors).toMatchObject([{ message: expect.stringContaining('maxParkedBytes') }]);
});

it('a plain peer that is not being read is not judged silent', async () => {
  fakeClock();
  const { server } = await serve(events, { capacity: 1 });
  const { socket, texts } = await bareSocket(server.url);
  for (const n of [1, 2, 3]) socket.send(JSON.stringify({ n }));
  await server.next();
  server.broadcast({ n: 0 });
  await until(() => texts.length);
  vi.advanceTimersByTime(120_000);
  server.broadcast({ n: 0 });
  await until(() => texts.length === 2);
  expect(server.peers).toHaveLength(1);
});

it('a large invalid command is given up at its first issue, and a small one lists them all', async () => {
  const list = defineChannel({
    ...events,
    toServer: z.array(z.object({ a: z.int(), b: z.int() })),
  });
  const { server, errors } = await serve(list);
  const { socket } = await bareSocket(server.url);
  for (const length of [100_000, 2]) socket.send(JSON.stringify(upTo(length).map(() => ({}))));
  await until(() => errors.length === 2);
  expect(errors.map(({ issues }) => issues?.length)).toEqual([1, 4]);
});

it('a hello may stand alone in an array, and is told so if it has company', async () => {
  const { server } = await serve(events);
  const open = async (...frames: object[]) => {
    const bare = await bareSocket(server.url, ['actorwire.v1']);
    bare.socket.send(JSON.stringify(frames));
    return bare;
  };
  const alone = await open({ t: 'hello' });
  await until(() => alone.parsed().some(({ t }) => t === 'welcome'));
  const { closed } = await open({ t: 'hello' }, { t: 'pong' });
  expect(await closed).toEqual({
    code: 4400,
    reason: expect.stringContaining('one frame in each'),
  });
});
