import type { IncomingMessage } from 'node:http';
import { checkCount, checkPeriod, type Resolved } from '../core/options.js';
import type { ListenOptions } from '../transport/listen-options.js';
import type { SocketEvent, SocketHandler } from './events.js';

/** Makes the handler of one connection. Throw, or return `undefined`, `null` or `false`, to refuse. */
export type SocketFactory<State = undefined> = (context: {
  readonly request: IncomingMessage;
  readonly state: State;
}) =>
  SocketHandler | undefined | null | false | PromiseLike<SocketHandler | undefined | null | false>;

/** How to serve WebSocket connections. */
export interface SocketServerOptions<State = undefined> extends ListenOptions {
  /** Given to every call of the factory as it is. */
  readonly state?: State | undefined;
  /**
   * Told when a handler fails. It chooses to go on with the next event, or to close: with 1013
   * after an error that may pass, such as `TIMEOUT`, and otherwise with 1011.
   * @default the error goes to `errors$`, and the connection closes
   */
  readonly onError?: ((error: unknown, event: SocketEvent) => 'resume' | 'close') | undefined;
  /**
   * How many events of one connection wait before it is no longer read from, and how many of its
   * answers may be streaming.
   * @default 256
   */
  readonly capacity?: number | undefined;
  /**
   * How large the waiting events of one connection may be before it is no longer read from.
   * @default 1 MiB
   */
  readonly maxQueuedBytes?: number | undefined;
  /**
   * How much one peer may leave unread. A send past it closes the connection with 1013.
   * @default 8 MiB
   */
  readonly maxBufferedBytes?: number | undefined;
  /**
   * How long a handler may take to finish once its connection has ended.
   * @default 5000
   */
  readonly stopTimeout?: number | undefined;
}

export type SocketLimits = Resolved<
  Pick<SocketServerOptions, 'capacity' | 'maxQueuedBytes' | 'maxBufferedBytes' | 'stopTimeout'>
>;

export function socketLimits(options: Partial<SocketLimits>): SocketLimits {
  return {
    capacity: checkCount('capacity', options.capacity ?? 256),
    maxQueuedBytes: checkCount('maxQueuedBytes', options.maxQueuedBytes ?? 2 ** 20),
    maxBufferedBytes: checkCount('maxBufferedBytes', options.maxBufferedBytes ?? 2 ** 23),
    stopTimeout: checkPeriod('stopTimeout', options.stopTimeout ?? 5000),
  };
}
