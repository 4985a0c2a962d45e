import { once } from 'node:events';
import { createServer } from 'node:http';
import type { Socket } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import { events, join, serve, upTo } from '../support/channel.js';
import { listen } from '../support/listen.js';

const channel = defineChannel({
  ...events,
  requests: { echo: { input: z.int(), output: z.int() } },
});

it('a lone answer is written before the turn ends', async () => {
  const http = createServer();
  const upgraded = once(http, 'upgrade');
  const port = await listen(http);
  onTestFinished(() => void http.close());
  const written: number[] = [];
  const echo = (n: number) => {
    written.push(socket.bytesWritten);
    queueMicrotask(() => written.push(socket.bytesWritten));
    return n;
  };
  await serve(channel, { server: http, requests: { echo } });
  const { client } = await join(`ws://127.0.0.1:${port}`, channel);
  const socket: Socket = (await upgraded)[1];

  expect(await client.request('echo', 7)).toBe(7);
  expect(written[1]).toBeGreaterThan(written[0]!);
});

it('a client sends the first 32 requests of a turn while it still makes the rest', async () => {
  const { server } = await serve(channel, { requests: { echo: (n) => n } });
  const batches: number[] = [];
  class Counting extends WebSocket {
    override send(text: string) {
      batches.push(text.split('"request"').length - 1);
      super.send(text);
    }
  }
  const { client } = await join(server.url, channel, {
    createSocket: (url, protocols) => new Counting(url, protocols),
  });
  const answers = upTo(40).map((n) => client.request('echo', n).then());

  expect(batches.filter(Boolean)).toEqual([32]);
  expect(await Promise.all(answers)).toEqual(upTo(40));
  expect(batches.filter(Boolean)).toEqual([32, 8]);
});
