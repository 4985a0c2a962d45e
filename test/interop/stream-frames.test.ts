// stream-frames.json is a recorded conversation that uses streams, changes and compression.
import { readFileSync } from 'node:fs';
import { deflateSync, inflateSync } from 'node:zlib';
import { of } from 'rxjs';
import { expect, it } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream, isRequestError } from 'actorwire';
import {
  bareSocket,
  dial,
  foreignServer,
  nextTurn,
  record,
  serve,
  until,
  watch,
} from '../support/channel.js';

type Frame = { t: string; [field: string]: unknown };
type Step = { client: Frame[]; server: Frame[] };
const FILE = new URL('stream-frames.json', import.meta.url);
const steps: Step[] = JSON.parse(readFileSync(FILE, 'utf8'));

const Vehicle = z.object({ id: z.string(), speed: z.number(), note: z.string().optional() });
const channel = defineChannel({
  streams: {
    vehicles: defineStream({
      params: z.object({ tenant: z.string() }),
      state: Vehicle,
      key: ({ id }) => id,
    }),
    speed: defineStream({ event: z.number(), history: { maxMessages: 2 } }),
    clock: defineStream({ state: z.date() }),
    secret: defineStream({ event: z.string() }),
  },
  requests: {
    rename: {
      input: z.string(),
      output: z.void(),
      errors: { RESERVED: z.date() },
      idempotent: true,
    },
  },
});
const long = 'a long note. '.repeat(400);

/** Pings, times and the random texts of a server are no part of the record. */
const stable = (frames: Frame[]) =>
  frames
    .filter(({ t }) => !['ping', 'pong', 'at'].includes(t))
    .map((frame) => {
      const random = ['session', 'epoch', 'peer'].filter((field) => field in frame);
      const same = Object.fromEntries(
        random.map((field) => [field, frame.t === 'position' ? 'sources' : field]),
      );
      return JSON.parse(
        JSON.stringify({ ...frame, ...same, time: undefined }).replace(long, 'LONG'),
      );
    });

it('the server answers a recorded client as it did', async () => {
  const { server, errors } = await serve(channel, {
    streams: { clock: { source: () => of(new Date(0)) }, secret: { allow: () => false } },
    requests: { rename: (_name, { error }) => Promise.reject(error('RESERVED', new Date(0))) },
  });
  const vehicles = server.stream('vehicles', { tenant: 'acme' });
  [1, 2, 3].forEach((n) => server.stream('speed').broadcast(n));
  ['v1', 'v2'].forEach((id) => vehicles.broadcast({ id, speed: 1, note: 'a short note' }));
  await nextTurn();
  const { socket } = await bareSocket(server.url, ['actorwire.v1']);
  let heard: Frame[] = [];
  let compressed = 0;
  socket.on('message', (data: Buffer, isBinary) => {
    compressed += Number(isBinary);
    const frames = [JSON.parse(String(isBinary ? inflateSync(data) : data))].flat();
    for (const { t, n } of frames) if (t === 'ping') socket.send(JSON.stringify({ t: 'pong', n }));
    heard.push(...stable(frames).filter(({ t }) => t !== 'greeting'));
  });
  const broadcasts: Record<number, () => void> = {
    4() {
      vehicles.broadcast({ id: 'v1', speed: 2 });
      vehicles.retire('v2');
      server.stream('speed').broadcast(4);
    },
    5: () => vehicles.broadcast({ id: 'v3', speed: 3, note: long }),
  };

  for (const [index, step] of steps.entries()) {
    heard = [];
    for (const frame of step.client) socket.send(JSON.stringify(frame));
    broadcasts[index]?.();
    await until(() => heard.length >= step.server.length);
    expect(heard).toEqual(step.server);
  }
  expect([compressed, errors]).toEqual([1, []]);
});

it('the client reads a recorded server, and sends what the recorded client did', async () => {
  const sent: Frame[] = [];
  let reply!: (frames: Frame[]) => void;
  const url = await foreignServer((socket) => {
    socket.on('message', (data) => sent.push(...stable([JSON.parse(String(data))].flat())));
    socket.send(
      '{"t":"greeting","protocol":"actorwire.v1","streams":true,"maxMessageSize":1048576}',
    );
    reply = (frames) => {
      const text = JSON.stringify(frames);
      socket.send(text.includes('LONG') ? deflateSync(text.replace('LONG', long)) : text);
    };
  });
  const { client, errors } = dial(url, channel);
  const vehicles = client.stream('vehicles', { tenant: 'acme' });
  const maps = record(vehicles.latest$);
  const seen: Record<string, ReturnType<typeof watch>> = {};
  let failure: unknown;
  const actions: Record<number, () => unknown> = {
    1: () => (seen.speed = watch(client.stream('speed'))),
    2: () => (seen.clock = watch(client.stream('clock', undefined, { throttle: 100 }))),
    3: () => (seen.secret = watch(client.stream('secret'))),
    6: () => client.request('rename', 'admin').catch((error) => (failure = error)),
  };

  for (const [index, step] of steps.entries()) {
    actions[index]?.();
    await until(() => sent.length >= step.client.length);
    expect(sent.splice(0)).toEqual(step.client);
    reply(step.server);
  }
  await until(() => failure);
  expect([...maps.at(-1)!.values()]).toEqual([
    { id: 'v1', speed: 2 },
    { id: 'v3', speed: 3, note: long },
  ]);
  expect(seen).toMatchObject({
    speed: { values: [2, 3, 4], statuses: ['loading', 'live'] },
    clock: { values: [new Date(0)], statuses: ['loading', 'live'] },
    secret: { failures: [{ code: 'UNAUTHORIZED' }] },
  });
  expect([isRequestError(failure, channel, 'rename') && failure.data, errors]).toEqual([
    new Date(0),
    [],
  ]);
});
