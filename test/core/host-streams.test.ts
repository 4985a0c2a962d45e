import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { createServer, get } from 'node:http';
import type { AddressInfo } from 'node:net';
import { PassThrough } from 'node:stream';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import { Actor, ActorSystem, defineChannel, serviceFn, toReply } from 'actorwire';
import { fetchHandler } from 'actorwire/http';
import { spawnProbe } from '../actor/probe.js';
import { gate, settle } from '../actor/support.js';
import { dial, serve, until } from '../support/channel.js';

type Chunks = AsyncIterable<unknown>;

class Source extends Actor<Source> {
  give(make: () => Chunks | Promise<Chunks>) {
    return make();
  }

  async read(opening: Chunks | Promise<Chunks>, next: () => void) {
    const { ctx } = this;
    ctx.addStream(await opening, { next });
  }
}

function spawnSource() {
  const system = new ActorSystem();
  system.errors$.subscribe();
  onTestFinished(() => system.shutdown());
  return system.spawn(() => new Source());
}

const request = () => new Request('http://localhost/');

// Each gives one chunk, and then stays silent.
describe.each([
  [
    'a ReadableStream',
    (chunk: unknown, cancel: () => void): Chunks =>
      new ReadableStream({ start: (controller) => controller.enqueue(chunk), cancel }),
  ],
  [
    'a Node stream',
    (chunk: unknown, onClose: () => void): Chunks => {
      const stream = new PassThrough({ objectMode: true }).on('close', onClose);
      stream.write(chunk);
      return stream;
    },
  ],
])('%s is released', (_, build) => {
  function silent(chunk: unknown = 1) {
    const [released, logged] = [vi.fn(), vi.spyOn(console, 'error')];
    onTestFinished(() => logged.mockRestore());
    const stream = build(chunk, released);
    const isReleased = async () => {
      await until(() => released.mock.calls.length > 0);
      await settle();
      expect(released).toHaveBeenCalledOnce();
      expect(logged).not.toHaveBeenCalled();
    };
    return { stream, released, isReleased };
  }

  it.each([
    ['a function', (answer: () => Chunks) => fetchHandler({}, answer)],
    ['a service', (answer: () => Chunks) => fetchHandler({}, serviceFn<unknown>(answer))],
    [
      'an actor',
      (answer: () => Chunks) => fetchHandler({}, () => spawnSource().ask('give', answer)),
    ],
  ])('when the HTTP client of %s hangs up', async (_, handlerOf) => {
    const { stream, released, isReleased } = silent(new Uint8Array([7]));
    const reader = (await handlerOf(() => stream)(request())).body!.getReader();
    await reader.read();
    await settle();
    expect(released).not.toHaveBeenCalled();
    await reader.cancel();
    await isReleased();
  });

  it("when a channel's client unsubscribes", async () => {
    const { stream, isReleased } = silent();
    const channel = defineChannel({
      toClient: z.null(),
      toServer: z.null(),
      requests: { tail: { input: z.null(), output: z.unknown() } },
    });
    const { server, errors } = await serve(channel, { requests: { tail: () => stream } });
    const next = vi.fn();
    const tail = dial(server.url, channel).client.request('tail', null).subscribe(next);
    await until(() => next.mock.calls.length > 0);
    tail.unsubscribe();
    await isReleased();
    expect(errors).toEqual([]);
  });

  it('when the actor that reads it stops', async () => {
    const [{ stream, isReleased }, source, next] = [silent(), spawnSource(), vi.fn()];
    await source.ask('read', stream, next);
    await until(() => next.mock.calls.length > 0);
    await settle();
    await source.stop();
    await isReleased();
  });

  it.each([
    [
      'a function was cancelled',
      (late: Promise<Chunks>) => {
        const call = toReply(() => late).subscribe();
        return () => call.unsubscribe();
      },
    ],
    [
      'an ask was cancelled',
      (late: Promise<Chunks>) => {
        const call = spawnSource()
          .ask('give', () => late)
          .subscribe();
        return () => call.unsubscribe();
      },
    ],
    [
      'the actor that would give it was terminated',
      (late: Promise<Chunks>) => {
        const source = spawnSource();
        source.tell('give', () => late);
        return () => source.terminate();
      },
    ],
    [
      'the actor that would read it was terminated',
      (late: Promise<Chunks>) => {
        const source = spawnSource();
        source.tell('read', late, () => {});
        return () => source.terminate();
      },
    ],
  ])('when it comes after %s', async (_, begin) => {
    const [{ stream, isReleased }, opening] = [silent(), gate()];
    const cancel = begin(opening.passed.then(() => stream));
    await settle();
    await cancel();
    opening.open();
    await isReleased();
  });
});

it.each(['ends', 'fails', 'is left'])('unlocks a ReadableStream that %s', async (fate) => {
  let source!: ReadableStreamDefaultController;
  const stream = new ReadableStream({ start: (controller) => (source = controller) });
  const call = toReply(() => stream).subscribe({ error: () => {} });
  expect(stream.locked).toBe(true);
  if (fate === 'ends') source.close();
  else if (fate === 'fails') source.error(new Error('broken'));
  else call.unsubscribe();
  await settle();
  expect(stream.locked).toBe(false);
});

it('hangs up on a silent upstream server when the client does', async () => {
  const upstream = createServer((_, response) => response.write('a')).listen(0, '127.0.0.1');
  onTestFinished(() => {
    upstream.close().closeAllConnections();
  });
  await once(upstream, 'listening');
  const accepted = once(upstream, 'connection');
  const { port } = upstream.address() as AddressInfo;
  const proxy = fetchHandler({}, () => new Promise((got) => get({ host: '127.0.0.1', port }, got)));

  const reader = (await proxy(request())).body!.getReader();
  expect(new TextDecoder().decode((await reader.read()).value)).toBe('a');
  const [socket] = await accepted;
  await settle();
  await reader.cancel();
  await until(() => socket.destroyed);
});

it('survives a file that fails to open after its reader has left', async () => {
  const opening = gate();
  const file = opening.passed.then(() => createReadStream(new URL('missing', import.meta.url)));
  toReply(() => file)
    .subscribe()
    .unsubscribe();
  opening.open();
  const stream = await file;
  await until(() => stream.closed);
  expect(stream.errored).toMatchObject({ code: 'ENOENT' });
});

it('leaves one listener on a stream, however many cancelled calls gave it', async () => {
  const stream = new PassThrough();
  const reply = toReply(async () => stream);
  for (let call = 0; call < 3; call++) reply.subscribe().unsubscribe();
  await settle();
  expect(stream.listenerCount('error')).toBe(1);
});

it.each([
  ["an actor's ask", (late: Promise<Response>) => spawnProbe().addr.ask('run', () => late)],
  [
    'an async iterable',
    (late: Promise<Response>) =>
      toReply(async function* () {
        yield await late;
      }),
  ],
])('the body of a Response that %s gives after a cancel is released', async (_name, start) => {
  const [arrival, cancel] = [gate(), vi.fn()];
  const late = arrival.passed.then(() => new Response(new ReadableStream({ cancel })));
  const subscription = start(late).subscribe();
  await settle();
  subscription.unsubscribe();
  arrival.open();
  await settle();
  expect(cancel).toHaveBeenCalledOnce();
});
