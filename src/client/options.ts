import type { BackoffOptions } from '../core/backoff.js';
import type { Report } from '../core/errors.js';
import type { Dial } from './link.js';
import type { ClientSocket } from './socket.js';

/** Another way to the server, for where WebSockets are blocked. Get one from `httpFallback`. */
export interface Fallback {
  /** What it runs on. */
  readonly kind: 'http';
  /** @internal Adds this way to the dial of a WebSocket. Throws `INVALID` for a bad URL. */
  dialer(url: string, websocket: Dial, report: Report): Dial;
}

/** How to connect. */
export interface ConnectOptions {
  /**
   * `'plain'` speaks bare JSON, to any WebSocket server, with no resume, requests or topics.
   * @default 'actorwire.v1'
   */
  readonly protocol?: 'actorwire.v1' | 'plain' | undefined;
  /** Gives the token for the server's `authenticate`. Called on every connect and renewal. */
  readonly token?: (() => string | undefined | PromiseLike<string | undefined>) | undefined;
  /**
   * The wait before each attempt to reconnect.
   * @default { initial: 250, max: 10_000 }
   */
  readonly backoff?: BackoffOptions | undefined;
  /**
   * How long one attempt to connect may take, `token` included.
   * @default 15_000
   */
  readonly handshakeTimeout?: number | undefined;
  /**
   * How long commands and requests wait for a connection, time asleep included. It is also how long
   * `snapshot()` waits.
   * @default 120_000
   */
  readonly offlineTimeout?: number | undefined;
  /**
   * How many commands and requests may be unsettled. More fail with `OVERLOADED`.
   * @default 16_384
   */
  readonly maxQueued?: number | undefined;
  /**
   * How large those may be together, in characters of JSON.
   * @default 32 MiB
   */
  readonly maxQueuedBytes?: number | undefined;
  /**
   * Opens each socket. Use it to pass headers or certificates to `ws`, or to watch the wire.
   * @default the runtime's WebSocket
   */
  readonly createSocket?: ((url: string, protocols: string[]) => ClientSocket) | undefined;
  /**
   * With `httpFallback()`, the client goes on over HTTP where WebSockets are blocked.
   * @default only WebSockets are used
   */
  readonly fallback?: Fallback | undefined;
}
