import { catchError, firstValueFrom, Subject } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import {
  dial,
  events,
  join,
  nextTurn,
  numbers,
  proxyTo,
  record,
  serve,
  until,
} from '../support/channel.js';

const channel = defineChannel({
  ...events,
  requests: { run: { input: z.string(), output: z.int() } },
});

it('an abandoned attempt that gets through authenticate late does not take the session', async () => {
  let release = (_identity: string) => {};
  const authenticate = vi
    .fn(async () => 'ann')
    .mockResolvedValueOnce('ann')
    .mockReturnValueOnce(new Promise((resolve) => (release = resolve)));
  const answers = new Subject<number>();
  const { server } = await serve(channel, { authenticate, requests: { run: () => answers } });
  const proxy = await proxyTo(server.url);
  const { client, states } = await join(proxy.url, channel);
  proxy.cut();
  await until(() => authenticate.mock.calls.length === 2);
  proxy.halfOpen();
  const values = record(client.request('run', ''));
  await until(() => answers.observed);
  release('ann');
  await nextTurn();
  answers.next(1);

  await until(() => values.length);
  expect(states).toEqual(['connecting', 'open', 'reconnecting', 'open']);
});

it('what a failed request sends next does not get the queued ones ignored', async () => {
  const { server } = await serve(channel, {
    maxMessageSize: 200,
    requests: { run: (text) => text.length },
  });
  const { client } = dial(server.url, channel);
  const fallback = client
    .request('run', 'x'.repeat(300))
    .pipe(catchError(() => client.request('run', 'x')));
  expect(await Promise.all([firstValueFrom(fallback), client.request('run', 'xx').then()])).toEqual(
    [1, 2],
  );
});

describe('with a slow allowTopic, a topic starts', () => {
  async function slowServer() {
    const asked: ((allowed: boolean) => void)[] = [];
    const { server } = await serve(events, {
      allowTopic: () => new Promise((resolve) => asked.push(resolve)),
    });
    const broadcastWhileAsking = async (n: number) => {
      await until(() => asked.length);
      server.broadcast({ n }, { topic: 'a' });
      await nextTurn();
      asked[0]!(true);
    };
    return { url: server.url, broadcastWhileAsking };
  }

  it('when the client opens, and again at the gap of a restart', async () => {
    const [old, restarted] = [await slowServer(), await slowServer()];
    const proxy = await proxyTo(old.url);
    const { client, gaps } = dial(proxy.url, events);
    const heard = record(client.topic('a'));
    await old.broadcastWhileAsking(1);
    await until(() => heard.length);
    proxy.retarget(restarted.url);
    proxy.cut();
    await restarted.broadcastWhileAsking(2);

    await until(() => heard.length === 2);
    expect([numbers(heard), gaps]).toEqual([[1, 2], [{ reason: 'restart' }]]);
  });
});

describe('peer.close', () => {
  it('dismisses a peer that is away, with its events in one order for all', async () => {
    const { server } = await serve(events);
    server.peerEvents$.subscribe(
      ({ type, peer }) => type === 'disconnect' && peer.close('Go away.'),
    );
    const seen = record(server.peerEvents$);
    const proxy = await proxyTo(server.url);
    const { client, reaches } = await join(proxy.url, events);
    proxy.goOffline();
    await until(() => seen.length === 3);
    proxy.goOnline();

    await reaches('closed');
    expect(client.closeReason?.message).toContain('Go away.');
    expect(seen.map(({ type }) => type)).toEqual(['connect', 'disconnect', 'end']);
  });

  it('refuses a close code in place of the reason', async () => {
    const { server } = await serve(events);
    await join(server.url, events);
    // @ts-expect-error -- the habit from ws
    expect(() => server.peers[0]!.close(4001, 'bye')).toThrow('must be a string');
  });
});
