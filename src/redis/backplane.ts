import { ClusterLink } from '../cluster/link.js';
import { checkPeriod } from '../core/options.js';
import type { Backplane } from '../server/backplane.js';
import { redisDriver } from './driver.js';
import { settingsOf, type RedisBackplaneOptions } from './options.js';

/**
 * Joins every `StatusWs` that is given the same Redis and prefix into one channel. It connects at
 * `listen`, which fails with `UNAVAILABLE` if Redis is down then.
 */
export function redisBackplane(options: RedisBackplaneOptions): Backplane {
  const settings = settingsOf(options);
  const lease = Math.ceil(checkPeriod('presenceTimeout', options.presenceTimeout ?? 10_000));
  return {
    kind: 'redis',
    open: (node) =>
      new ClusterLink(node, redisDriver(settings, node.report), { ...settings, lease }).open(),
  };
}
