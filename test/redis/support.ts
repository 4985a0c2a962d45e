import type { Observable } from 'rxjs';
import { onTestFinished } from 'vitest';
import type * as z from 'zod';
import type { Channel } from 'actorwire';
import type { StatusWsOptions } from 'actorwire/node';
import { redisBackplane, redisPublisher } from 'actorwire/redis';
import type { RedisBackplaneOptions, RedisPublisherOptions } from 'actorwire/redis';
import { proxyTo, record, serve } from '../support/channel.js';

export const KEY = '{actorwire}:v1:';

const backoff = { initial: 2, max: 10 };

interface Reachable {
  url: string;
}

export function startNode<S extends z.ZodType, R extends z.ZodType, I = undefined>(
  { url }: Reachable,
  channel: Channel<S, R>,
  options: StatusWsOptions<NoInfer<S>, Record<never, never>, I> = {},
  redisOptions: Partial<RedisBackplaneOptions> = {},
) {
  const backplane = redisBackplane({ url, backoff, ...redisOptions });
  return serve(channel, { backplane, closeTimeout: 500, ...options });
}

export async function startPublisher<S extends z.ZodType>(
  { url }: Reachable,
  channel: Channel<S>,
  options: Partial<RedisPublisherOptions> = {},
) {
  const publisher = await redisPublisher(channel, { url, backoff, ...options });
  onTestFinished(() => publisher.close());
  return { publisher, errors: record(publisher.errors$) };
}

/** A way to Redis that a test can break. */
export async function breakable({ url }: Reachable) {
  const proxy = await proxyTo(url);
  return Object.assign(proxy, { url: proxy.url.replace('ws:', 'redis:') });
}

/** Follows a client's states: `now()` as `{ name: n }`, and all that it has shown. */
export function watch(source: { latest$: Observable<ReadonlyMap<string, { n: number }>> }) {
  const maps = record(source.latest$);
  const all = () => maps.map((map) => Object.fromEntries([...map].map(([k, { n }]) => [k, n])));
  return { all, now: () => all().at(-1) };
}

export const eventually = { timeout: 20_000, interval: 5 };
