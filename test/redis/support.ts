import type { Observable } from 'rxjs';
import { onTestFinished } from 'vitest';
import type * as z from 'zod';
import type { Channel, RequestSchemas, StreamSchemas } from 'actorwire';
import type { StatusWsOptions } from 'actorwire/node';
import { redisBackplane, redisPublisher } from 'actorwire/redis';
import type { RedisBackplaneOptions, RedisPublisherOptions } from 'actorwire/redis';
import { proxyTo, record, serve } from '../support/channel.js';

export const KEY = '{actorwire}:v1:';

const backoff = { initial: 2, max: 10 };

/** A node notices a flush, trims and reports at its beats, which this makes 50 ms apart. */
export const oftenBeating = { presenceTimeout: 200 };

interface Reachable {
  url: string;
}

export function startNode<
  S extends z.core.$ZodType,
  R extends z.core.$ZodType,
  Q extends RequestSchemas,
  I = undefined,
  T extends StreamSchemas = Record<never, never>,
>(
  { url }: Reachable,
  channel: Channel<S, R, Q, T>,
  options: StatusWsOptions<NoInfer<S>, NoInfer<Q>, I, NoInfer<T>> = {},
  redisOptions: Partial<RedisBackplaneOptions> = {},
) {
  const backplane = redisBackplane({ url, backoff, ...redisOptions });
  return serve<S, R, Q, I, T>(channel, { backplane, closeTimeout: 500, ...options });
}

export async function startPublisher<S extends z.core.$ZodType, T extends StreamSchemas>(
  { url }: Reachable,
  channel: Channel<S, z.core.$ZodType, RequestSchemas, T>,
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
