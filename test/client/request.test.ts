import { expect, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel, type ActorwireError } from 'actorwire';
import { fakeClock, join, nextTurn, proxyTo, serve } from '../support/channel.js';

const version = (results: [string, ...string[]]) =>
  defineChannel({
    requests: { dose: { input: z.object({ mg: z.int() }), output: z.enum(results) } },
  });

it('an input is read when it is passed, however much later it is sent', async () => {
  const channel = version(['1', '2']);
  const { server } = await serve(channel, { requests: { dose: ({ mg }) => String(mg) } });
  const { client } = await join(server.url, channel);
  const input = { mg: 1 };
  const reply = client.request('dose', input);
  input.mg = 2;
  expect(await reply).toBe('1');
});

it('an answer that the client cannot read has no code that says "did not run"', async () => {
  const { server } = await serve(version(['done', 'queued']), {
    requests: { dose: () => 'queued' },
  });
  const { client } = await join(server.url, version(['done']));
  await expect(client.request('dose', { mg: 1 })).rejects.toMatchObject({
    code: 'PROTOCOL',
    message: expect.stringContaining('The request ran'),
    request: 'dose',
  });
});

it('each request fails at its own offlineTimeout, however long the next attempt takes', async () => {
  fakeClock();
  const channel = version(['1']);
  const proxy = await proxyTo((await serve(channel)).server.url);
  const backoff = { initial: 1e9, max: 1e9, random: () => 1 };
  const { client, reaches } = await join(proxy.url, channel, { offlineTimeout: 1000, backoff });
  proxy.goOffline();
  await reaches('reconnecting');
  const codes: string[] = [];
  const ask = () =>
    void client
      .request('dose', { mg: 1 })
      .catch((error) => codes.push((error as ActorwireError).code));
  const after = async (time: number) => (
    vi.advanceTimersByTime(time),
    await nextTurn(),
    codes.length
  );

  ask();
  expect(await after(400)).toBe(0);
  ask();
  expect([await after(599), await after(1), await after(399), await after(1)]).toEqual([
    0, 1, 1, 2,
  ]);
  expect(codes).toEqual(['TIMEOUT', 'TIMEOUT']);
});

it('a request that could never be queued has no code that says "try later"', async () => {
  const channel = version(['done']);
  const { server } = await serve(channel, { requests: { dose: () => 'done' } });
  const { client } = await join(server.url, channel, { maxQueuedBytes: 55 });
  const dose = (mg: number) =>
    client.request('dose', { mg }).catch((error) => (error as ActorwireError).code);
  expect(await dose(10 ** 15)).toBe('TOO_LARGE');
  expect(await Promise.all([dose(1), dose(2)])).toEqual(['done', 'OVERLOADED']);
});
