import { createSecureContext, type ConnectionOptions } from 'node:tls';
import { createBackoff, type Backoff, type BackoffOptions } from '../core/backoff.js';
import { failure } from '../core/errors.js';
import { checkCount, checkOption, checkPeriod } from '../core/options.js';
import { reasonOf } from '../core/text.js';
import { Address } from './address.js';

/** How to reach Redis. */
export interface RedisConnectionOptions {
  /** `redis://user:password@host:port/database`, or `rediss://` for TLS. */
  readonly url: string;
  /**
   * Options of `tls.connect` for a `rediss://` URL, such as `ca` for a private authority, and `cert`
   * and `key` for a client certificate.
   */
  readonly tls?: Omit<ConnectionOptions, 'host' | 'port' | 'path' | 'socket'> | undefined;
  /**
   * Begins every key. Each channel on one Redis needs its own.
   * @default 'actorwire'
   */
  readonly prefix?: string | undefined;
  /**
   * How long Redis may take to connect or to answer before it counts as down.
   * @default 5000
   */
  readonly timeout?: number | undefined;
  /**
   * The wait before each attempt to reconnect.
   * @default { initial: 50, max: 1000 }
   */
  readonly backoff?: BackoffOptions | undefined;
}

/** How to reach a channel in Redis. */
export interface RedisOptions extends RedisConnectionOptions {
  /**
   * How many messages may wait for Redis. More are refused with `OVERLOADED`.
   * @default 50_000
   */
  readonly maxQueued?: number | undefined;
  /**
   * How large those may be together, in characters of JSON.
   * @default 16 MiB
   */
  readonly maxQueuedBytes?: number | undefined;
}

/** The options of `redisBackplane`. */
export interface RedisBackplaneOptions extends RedisOptions {
  /**
   * How long this node's peers stay present on other nodes after it was last heard from.
   * @default 10_000
   */
  readonly presenceTimeout?: number | undefined;
}

/** The options of `redisPublisher`. */
export interface RedisPublisherOptions extends RedisOptions {
  /**
   * How long `close` waits for Redis to take what is queued.
   * @default 2000
   */
  readonly closeTimeout?: number | undefined;
}

export type TlsOptions = NonNullable<RedisConnectionOptions['tls']>;

export interface ConnectionSettings {
  readonly address: Address;
  readonly tls: TlsOptions | undefined;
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
  const address = new Address(options.url);
  return {
    address,
    tls: options.tls && checkTls(options.tls, address),
    // A brace in the prefix would end the tag early, so braces are percent-encoded.
    hashTag: `{${prefix.replace(/[{}%]/g, encodeURIComponent)}}`,
    timeout: checkPeriod('timeout', options.timeout ?? 5000),
    backoff: createBackoff(options.backoff, { initial: 50, max: 1000 }),
  };
}

function checkTls(tls: TlsOptions, { url }: Address): TlsOptions {
  if (!url.startsWith('rediss:')) throw failure('INVALID', 'tls must go with a rediss:// url.');
  try {
    createSecureContext(tls);
  } catch (error) {
    // Node's error for a value of the wrong type shows that value, which may be the passphrase.
    const { code } = error as { code?: string };
    const reason = code?.startsWith('ERR_INVALID_ARG')
      ? 'an option has the wrong type'
      : reasonOf(error);
    throw failure('INVALID', `tls must hold options that Node can use, but: ${reason}.`);
  }
  // An option that is undefined would replace a default, such as the server's name.
  return Object.fromEntries(Object.entries(tls).filter(([, value]) => value !== undefined));
}

export function settingsOf(options: RedisOptions): Settings {
  return {
    ...connectionSettingsOf(options),
    maxQueued: checkCount('maxQueued', options.maxQueued ?? 50_000),
    maxQueuedBytes: checkCount('maxQueuedBytes', options.maxQueuedBytes ?? 2 ** 24),
  };
}
