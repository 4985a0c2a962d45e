import { createBackoff, type Backoff, type BackoffOptions } from '../core/backoff.js';
import { checkCount, checkOption, checkPeriod } from '../core/options.js';
import { Address } from './address.js';

/** How to reach Redis. */
export interface RedisConnectionOptions {
  /** `redis://user:password@host:port/database`, or `rediss://` for TLS. */
  readonly url: string;
  /**
   * Begins every key. Each channel on one Redis needs its own.
   * @default 'actorwire'
   */
  readonly prefix?: string;
  /**
   * How long Redis may take to connect or to answer before it counts as down.
   * @default 5000
   */
  readonly timeout?: number;
  /**
   * The wait before each attempt to reconnect.
   * @default { initial: 50, max: 1000 }
   */
  readonly backoff?: BackoffOptions;
}

/** How to reach a channel in Redis. */
export interface RedisOptions extends RedisConnectionOptions {
  /**
   * How many messages may wait for Redis. More are refused with `OVERLOADED`.
   * @default 50_000
   */
  readonly maxQueued?: number;
  /**
   * How large those may be together, in characters of JSON.
   * @default 16 MiB
   */
  readonly maxQueuedBytes?: number;
}

/** The options of `redisBackplane`. */
export interface RedisBackplaneOptions extends RedisOptions {
  /**
   * How long this node's peers stay present on other nodes after it was last heard from.
   * @default 10_000
   */
  readonly presenceTimeout?: number;
}

/** The options of `redisPublisher`. */
export interface RedisPublisherOptions extends RedisOptions {
  /**
   * How long `close` waits for Redis to take what is queued.
   * @default 2000
   */
  readonly closeTimeout?: number;
}

export interface ConnectionSettings {
  readonly address: Address;
  /** The prefix in braces. Keys that begin with it share one slot of a Redis Cluster. */
  readonly hashTag: string;
  readonly timeout: number;
  readonly backoff: Backoff;
}

export interface Settings extends ConnectionSettings {
  readonly maxQueued: number;
  readonly maxQueuedBytes: number;
}

export function connectionSettingsOf(options: RedisConnectionOptions): ConnectionSettings {
  const { prefix = 'actorwire' } = options;
  checkOption('prefix', prefix, typeof prefix === 'string' && prefix !== '', 'a non-empty string');
  return {
    address: new Address(options.url),
    // A brace in the prefix would end the tag early, so braces are percent-encoded.
    hashTag: `{${prefix.replace(/[{}%]/g, encodeURIComponent)}}`,
    timeout: checkPeriod('timeout', options.timeout ?? 5000),
    backoff: createBackoff(options.backoff, { initial: 50, max: 1000 }),
  };
}

export function settingsOf(options: RedisOptions): Settings {
  return {
    ...connectionSettingsOf(options),
    maxQueued: checkCount('maxQueued', options.maxQueued ?? 50_000),
    maxQueuedBytes: checkCount('maxQueuedBytes', options.maxQueuedBytes ?? 2 ** 24),
  };
}
