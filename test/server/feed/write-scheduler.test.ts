import { expect, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import {
  bareSocket,
  events,
  fakeClock,
  join,
  nextTurn,
  numbers,
  serve,
  until,
  upTo,
} from '../../support/channel.js';

const channel = defineChannel({
  ...events,
  requests: { echo: { input: z.int(), output: z.int() } },
});

/** A server that has just written to a crowd, and pauses until the fake clock moves. */
async function pausing() {
  fakeClock();
  const { server } = await serve(channel, {
    requests: { echo: (n): number => (server.broadcast({ n }), n) },
  });
  const [bystander] = await Promise.all(upTo(100).map(() => bareSocket(server.url)));
  const joined = await join(server.url, channel);
  server.broadcast({ n: 0 });
  await until(() => bystander!.texts.length && joined.messages.length);
  return { server, bystander: bystander!, ...joined };
}

it('after writing to a crowd, later turns wait for the pause to end, but an answer does not', async () => {
  const { server, bystander, client, messages } = await pausing();
  server.broadcast({ n: 1 });
  await nextTurn();
  await client.request('echo', 2);
  expect(numbers(messages)).toEqual([0, 1, 2]);
  expect(numbers(bystander.parsed())).toEqual([0]);

  server.broadcast({ n: 3 });
  vi.advanceTimersByTime(100);
  await until(() => bystander.texts.length === 4 && messages.length >= 4);
  expect([messages, bystander.parsed()].map(numbers)).toEqual([upTo(4), upTo(4)]);
});

it('closing during a pause still sends what waits', async () => {
  const { server, bystander } = await pausing();
  server.broadcast({ n: 1 });
  await server.close();
  expect(numbers(bystander.parsed())).toEqual([0, 1]);
});

it('closing during a pause leaves no timer', async () => {
  const { server, client } = await pausing();
  await client.close();
  await server.close();
  expect(vi.getTimerCount()).toBe(0);
});
