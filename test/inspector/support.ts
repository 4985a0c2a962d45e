import { Actor, ActorSystem, ActorwireError, connect } from 'actorwire';
import { defineChannel, defineStream } from 'actorwire';
import { startInspector, type InspectorOptions } from 'actorwire/inspector';
import { StatusWs } from 'actorwire/node';
import { Subject } from 'rxjs';
import { expect, onTestFinished } from 'vitest';
import * as z from 'zod';
import { inspection } from '../../src/inspector/contract.js';

export const TOKEN = 'token-0f9a77c1';
export const MARKUP = `<img src=x onerror="document.title='run'">`;
export const eventually = <T>(read: () => T) => expect.poll(read, { timeout: 20_000 });

export const shop = defineChannel({
  streams: {
    orders: defineStream({
      params: z.string(),
      list: z.object({ id: z.int() }),
      key: ({ id }) => id,
    }),
    news: defineStream({ event: z.string() }),
  },
  requests: {
    ship: { input: z.int(), output: z.void() },
    crash: { input: z.string(), output: z.void() },
  },
});

export class Printer extends Actor<Printer> {
  print(done: Promise<void>) {
    return done;
  }
  jam(text: string) {
    throw new Error(text);
  }
}

/** A small application with an inspector. Its identities and its refusals both hold the token. */
export async function startShop(options: InspectorOptions = {}) {
  const system = new ActorSystem();
  const changed = new Subject<void>();
  /** For each warehouse whose query fails, the message. */
  const broken = new Map<string, string>();
  const server = await StatusWs.listen(shop, {
    authenticate({ token }) {
      if (token !== TOKEN) throw new ActorwireError('UNAUTHORIZED', `${token} is no token.`);
      return { token };
    },
    streams: {
      orders: {
        allow: () => true,
        on: () => [changed],
        query(warehouse) {
          if (broken.has(warehouse)) throw new Error(broken.get(warehouse));
          return [{ id: 1 }];
        },
      },
      news: { allow: () => true },
    },
    requests: {
      ship: () => {},
      crash(text) {
        throw new Error(text);
      },
    },
  });
  const quiet = [server.errors$, system.errors$].map((errors$) => errors$.subscribe());
  const inspector = await startInspector({ server, system, ...options });
  onTestFinished(async () => {
    await Promise.all([inspector.close(), server.close(), system.shutdown()]);
  });

  function customer(token = TOKEN) {
    const client = connect(`${server.url}/?token=${token}`, shop, { token: () => token });
    client.errors$.subscribe();
    onTestFinished(() => client.close());
    return client;
  }

  /** A client of the channel that the page uses. */
  function viewer() {
    const client = connect(`${inspector.url.replace('http', 'ws')}live`, inspection);
    client.errors$.subscribe();
    onTestFinished(() => client.close());
    return client;
  }

  return { system, server, inspector, changed, broken, quiet, customer, viewer };
}
