import type { Server } from 'node:http';
import { checkCount, checkOption, checkPeriod, type Resolved } from '../core/options.js';

/** Where to listen, whom to let in, and the limits on each socket. */
export interface ListenOptions {
  /**
   * The port for a server of its own.
   * @default 0, which picks a free one
   */
  readonly port?: number | undefined;
  /**
   * The address for a server of its own. Use `'0.0.0.0'` or `'::'` to be reachable from outside.
   * @default '127.0.0.1'
   */
  readonly host?: string | undefined;
  /** An `http` or `https` server to share. It is left running after `close()`. */
  readonly server?: Server | undefined;
  /**
   * Opens no port and takes no upgrade by itself. The host passes each one to `handleUpgrade`.
   * @default false
   */
  readonly noServer?: boolean | undefined;
  /**
   * The path to accept upgrades at.
   * @default any path on a server of its own, and '/' on a shared one
   */
  readonly path?: string | undefined;
  /**
   * The origins whose pages may connect, such as `'https://app.example.com'`, or a test of one.
   * @default pages of the host that was connected to
   */
  readonly origins?: readonly string[] | ((origin: string) => boolean) | undefined;
  /**
   * More connections get HTTP 503.
   * @default 20_000
   */
  readonly maxConnections?: number | undefined;
  /**
   * The largest incoming WebSocket message, in bytes. A larger one closes its socket with 1009.
   * @default 1 MiB
   */
  readonly maxMessageSize?: number | undefined;
  /**
   * A peer that sends faster is not read from until it is back under this rate. Nothing is lost.
   * @default 20_000
   */
  readonly maxMessagesPerSecond?: number | undefined;
  /**
   * How long a peer, and the hooks that decide on it, may take to be let in.
   * @default 10_000
   */
  readonly handshakeTimeout?: number | undefined;
  /**
   * The time between pings. A connection that is silent for three of them is cut.
   * @default 15_000
   */
  readonly heartbeat?: number | undefined;
  /**
   * How long closing waits for a peer before it cuts the socket.
   * @default 2000
   */
  readonly closeTimeout?: number | undefined;
}

type NotALimit = 'port' | 'host' | 'server' | 'noServer' | 'path' | 'origins';
export type EndpointLimits = Resolved<Omit<ListenOptions, NotALimit>>;

/** Fills in the defaults. Throws `INVALID` for a bad option, or for two that exclude each other. */
export function endpointLimits(options: ListenOptions): EndpointLimits {
  const { port, server, path, maxMessageSize = 2 ** 20 } = options;
  checkOption('port', port, port === undefined || !server, 'left out when server is given');
  for (const name of options.noServer ? (['port', 'host', 'server', 'path'] as const) : [])
    checkOption(name, options[name], options[name] === undefined, 'left out with noServer');
  checkOption('path', path, path === undefined || /^\/[^?#]*$/.test(path), 'a path such as /live');
  // ws reads its limit as a 32-bit integer.
  const fits = Number.isInteger(maxMessageSize) && maxMessageSize > 0 && maxMessageSize < 2 ** 31;
  checkOption('maxMessageSize', maxMessageSize, fits, 'a whole number of bytes under 2 GiB');
  return {
    maxMessageSize,
    maxConnections: checkCount('maxConnections', options.maxConnections ?? 20_000),
    maxMessagesPerSecond: checkCount(
      'maxMessagesPerSecond',
      options.maxMessagesPerSecond ?? 20_000,
    ),
    handshakeTimeout: checkPeriod('handshakeTimeout', options.handshakeTimeout ?? 10_000),
    heartbeat: Math.ceil(checkPeriod('heartbeat', options.heartbeat ?? 15_000)),
    closeTimeout: checkPeriod('closeTimeout', options.closeTimeout ?? 2000),
  };
}
