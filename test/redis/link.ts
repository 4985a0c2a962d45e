import { redisBackplane, type RedisBackplaneOptions } from 'actorwire/redis';
import type { BackplaneNode } from '../../src/server/backplane.js';
import { recordLink } from '../cluster/link.js';

export { publication, published, type Publication } from '../cluster/link.js';

/** A backplane on a real Redis, under a node that only records what it is given. */
export function openLink(
  { url }: { url: string },
  overrides: Partial<BackplaneNode> = {},
  options: Partial<RedisBackplaneOptions> = {},
) {
  const backoff = { initial: 2, max: 10 };
  return recordLink(redisBackplane({ url, backoff, ...options }), overrides);
}
