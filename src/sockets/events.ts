import type { Addr } from '../actor/addr.js';
import type { Answer } from '../core/answer.js';
import type { ActorwireError } from '../core/errors.js';
import type { Reply } from '../core/reply.js';
import type { CallContext } from '../core/to-reply.js';

/** Writes to one connection. It may be kept, and its promises may be ignored. */
export interface SocketSender {
  /** False once the connection is closing. */
  readonly isOpen: boolean;
  /**
   * Sends text or bytes, and resolves when there is room for more. Rejects with `CLOSED` once the
   * connection is closing, and with `OVERLOADED`, which closes it, past `maxBufferedBytes`.
   */
  send(data: string | Uint8Array): Promise<void>;
  /** Sends a ping of at most 125 bytes, as `send` does. The answer is a `pong` event. */
  ping(data?: string | Uint8Array): Promise<void>;
  /**
   * Closes the connection after what was sent. Messages that wait for the handler are left out.
   * @param code - 1000 by default. An application's own are from 4000 to 4999.
   */
  close(code?: number, reason?: string): void;
}

/** What happens on a connection. `started` is first, and `close` and `stopped` are last. */
export type SocketEvent = { readonly sender: SocketSender } & (
  | { readonly type: 'started' }
  | { readonly type: 'text'; readonly data: string }
  | { readonly type: 'binary' | 'ping' | 'pong'; readonly data: Uint8Array }
  | { readonly type: 'error'; readonly error: ActorwireError }
  | { readonly type: 'close'; readonly code: number; readonly reason: string }
  | { readonly type: 'stopped' }
);

/** What answers an event: a text message, a binary one, or none. */
export type SocketAnswer = string | Uint8Array | undefined | void;

/** Handles one connection: a function, a service, or an actor with the message `handle`. */
export type SocketHandler =
  | ((event: SocketEvent, context: CallContext) => Answer<SocketAnswer>)
  | { readonly isReady: boolean; readonly call: (event: SocketEvent) => Reply<SocketAnswer> }
  | Pick<
      Addr<{ handle: (event: SocketEvent) => Answer<SocketAnswer> }>,
      '~actor' | 'state$' | 'stop' | 'terminate'
    >;
