import { CLOSE_NORMAL } from '../channel/protocol.js';
import { failure, type ActorwireError, type Report } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import type { RawMessages } from '../transport/ws/raw-messages.js';
import type { Socket } from '../transport/ws/socket.js';
import type { SocketSender } from './events.js';

// RFC 6455, sections 5.5 and 7.4.
const MAX_PING_BYTES = 125;
const SENDABLE_CODE = /^(100[0-37-9]|101[0-4]|[34]\d{3})$/;

/** What a writer needs from its connection. */
export interface WriterOwner {
  readonly report: Report;
  /** The peer has left too much unread. */
  overflowed(error: ActorwireError): void;
  /** Closes the connection from this side. */
  close(code: number, reason: string): void;
}

/** The writing side of a connection. It buffers at most `maxBufferedBytes` for a slow peer. */
export class SocketWriter {
  readonly #socket: Socket;
  readonly #messages: RawMessages;
  readonly #maxBufferedBytes: number;
  readonly #owner: WriterOwner;
  #writable: Promise<void> | undefined;
  #onWritable: (() => void) | undefined;
  #closedError: ActorwireError | undefined;
  readonly sender: SocketSender;

  constructor(socket: Socket, messages: RawMessages, maxBufferedBytes: number, owner: WriterOwner) {
    this.#socket = socket;
    this.#messages = messages;
    this.#maxBufferedBytes = maxBufferedBytes;
    this.#owner = owner;
    this.sender = {
      get isOpen() {
        return socket.isOpen;
      },
      send: (data) => this.#asPromise(() => this.write(data)),
      ping: (data = '') => this.#asPromise(() => this.write(data, 'ping')),
      close: (code = CLOSE_NORMAL, reason = '') => {
        const expected = '1000 to 1003, 1007 to 1014, or 3000 to 4999';
        checkOption('A close code', code, SENDABLE_CODE.test(String(code)), expected);
        owner.close(code, reason);
      },
    };
  }

  /** Throws if `data` cannot be sent. If the caller should wait, gives a promise that never rejects. */
  write(data: unknown, kind: 'send' | 'ping' = 'send'): Promise<void> | undefined {
    const socket = this.#socket;
    if (typeof data !== 'string' && !(data instanceof Uint8Array))
      throw failure('INVALID', 'A message must be a string or a Uint8Array.');
    if (kind === 'ping' && Buffer.byteLength(data) > MAX_PING_BYTES)
      throw failure('INVALID', `A ping carries at most ${MAX_PING_BYTES} bytes.`);
    if (!socket.isOpen)
      throw (this.#closedError ??= failure('CLOSED', 'The connection is closed.'));
    if (this.#messages.bufferedBytes > this.#maxBufferedBytes) {
      const error = failure('OVERLOADED', 'The peer has left more than maxBufferedBytes unread.');
      this.#owner.overflowed(error);
      throw error;
    }
    this.#messages[kind](data);
    if (!socket.isCongested) return undefined;
    return (this.#writable ??= new Promise((resolve) => (this.#onWritable = resolve)));
  }

  /** Whether `error` only says that this connection has closed, which is no fault of a handler. */
  isClosedError(error: unknown): boolean {
    return error !== undefined && error === this.#closedError;
  }

  /** Resolves the sends that wait, because the socket has drained or closed. */
  wake(): void {
    this.#onWritable?.();
    this.#writable = this.#onWritable = undefined;
  }

  /** The promise is marked as handled, so that a peer that leaves causes no unhandled rejection. */
  #asPromise(write: () => Promise<void> | undefined): Promise<void> {
    const written = new Promise<void>((resolve) => resolve(write()));
    written.catch((error: ActorwireError) => {
      if (error.code === 'INVALID') this.#owner.report(error);
    });
    return written;
  }
}
