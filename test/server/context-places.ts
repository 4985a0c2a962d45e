/* The channel's rows for the table in test/core/async-context.test.ts. */
import { AsyncResource } from 'node:async_hooks';
import { createServer } from 'node:http';
import { firstValueFrom, range, type Observable } from 'rxjs';
import { onTestFinished } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import { dial, join, nextTurn, serve, until } from '../support/channel.js';
import { listen } from '../support/listen.js';

const channel = defineChannel({
  toServer: z.string(),
  streams: { feed: defineStream({ params: z.string(), event: z.string() }) },
  requests: { count: { input: z.int(), output: z.int() } },
});

export function channelPlaces(
  who: () => string | undefined,
  answered: (answer: Observable<unknown>) => Promise<unknown[]>,
) {
  const requesting = (wait: boolean) => async () => {
    const { server } = await serve(channel, { requests: { count: (n) => range(n) } });
    const { client } = wait ? await join(server.url, channel) : dial(server.url, channel);
    return async () =>
      (await answered(client.request('count', 2))).filter((seen) => typeof seen !== 'number');
  };
  return {
    "a client's answers": requesting(true),
    "a client's requests that wait for a connection": requesting(false),
    "a server's commands that wait for a subscriber": async () => {
      const { server } = await serve(channel, { noServer: true, port: undefined });
      const contexts = new Map<string, AsyncResource>();
      // Each caller's connection is served in that caller's context, as a host with such middleware does.
      const http = createServer().on('upgrade', (request, socket, head) => {
        const context = contexts.get(request.url!.slice(1))!;
        const emit = socket.emit.bind(socket);
        socket.emit = (...args: [string]) => context.runInAsyncScope(emit, undefined, ...args);
        server.handleUpgrade(request, socket, head);
      });
      const port = await listen(http);
      onTestFinished(() => void http.close());
      const seen = new Map<string, unknown>();
      void until(() => server.stats().queues.commands === 3).then(() =>
        server.received$.subscribe(({ message }) => seen.set(message, who())),
      );
      return async (caller: string) => {
        contexts.set(caller, new AsyncResource('test'));
        await dial(`ws://127.0.0.1:${port}/${caller}`, channel).client.send(caller);
        await until(() => seen.has(caller));
        return seen.get(caller);
      };
    },
    'the rules and sources of streams, which belong to no caller': async () => {
      const seen: unknown[] = [];
      const { server } = await serve(channel, {
        authenticate: () => 'ann',
        identityKey: (user) => user,
        streams: {
          feed: { allow: () => !!seen.push(who()), source: () => (seen.push(who()), '') },
        },
      });
      const { client } = await join(server.url, channel);
      return async (caller: string) => {
        const feed = client.stream('feed', caller);
        feed.subscribe();
        await firstValueFrom(feed);
        await server.recheck('ann');
        await nextTurn();
        return seen.find((store) => store !== undefined) ? 'a leak' : caller;
      };
    },
  };
}
