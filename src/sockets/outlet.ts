import { CLOSE_NORMAL, CLOSE_TRY_LATER } from '../channel/protocol.js';
import { failure, type ActorwireError, type Report } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import type { Socket } from '../transport/socket.js';
import type { SocketSender } from './events.js';

// RFC 6455, sections 5.5 and 7.4.
const MAX_PING_BYTES = 125;
const SENDABLE_CODE = /^(100[0-37-9]|101[0-4]|[34]\d{3})$/;

/** Whom an outlet tells what happened to it. */
export interface OutletOwner {
  readonly report: Report;
  /** Reports an error, and tells the handler. */
  problem(error: ActorwireError): void;
  /** Closes the connection from this side. */
  dismiss(code: number, reason: string): void;
}

/** The writing side of a connection, which keeps only so much for a peer that does not read. */
export class Outlet {
  readonly #wire: Socket;
  readonly #maxBufferedBytes: number;
  readonly #owner: OutletOwner;
  #room: Promise<void> | undefined;
  #onRoom: (() => void) | undefined;
  #closedError: ActorwireError | undefined;
  readonly sender: SocketSender;

  constructor(wire: Socket, maxBufferedBytes: number, owner: OutletOwner) {
    this.#wire = wire;
    this.#maxBufferedBytes = maxBufferedBytes;
    this.#owner = owner;
    this.sender = {
      get isOpen() {
        return wire.isOpen;
      },
      send: (data) => this.#ignorable(() => this.write(data)),
      ping: (data = '') => this.#ignorable(() => this.write(data, 'ping')),
      close: (code = CLOSE_NORMAL, reason = '') => {
        const expected = '1000 to 1003, 1007 to 1014, or 3000 to 4999';
        checkOption('A close code', code, SENDABLE_CODE.test(String(code)), expected);
        owner.dismiss(code, reason);
      },
    };
  }

  /** Throws a refusal. Returns a promise, which never rejects, if the writer should wait. */
  write(data: unknown, kind: 'send' | 'ping' = 'send'): Promise<void> | undefined {
    const wire = this.#wire;
    if (typeof data !== 'string' && !(data instanceof Uint8Array))
      throw failure('INVALID', 'A message must be a string or a Uint8Array.');
    if (kind === 'ping' && Buffer.byteLength(data) > MAX_PING_BYTES)
      throw failure('INVALID', `A ping carries at most ${MAX_PING_BYTES} bytes.`);
    if (!wire.isOpen) throw (this.#closedError ??= failure('CLOSED', 'The connection is closed.'));
    if (wire.ws.bufferedAmount > this.#maxBufferedBytes) {
      const error = failure('OVERLOADED', 'The peer has left more than maxBufferedBytes unread.');
      this.#owner.dismiss(CLOSE_TRY_LATER, error.message);
      this.#owner.problem(error);
      throw error;
    }
    wire.ws[kind](data);
    if (!wire.isCongested) return undefined;
    return (this.#room ??= new Promise((resolve) => (this.#onRoom = resolve)));
  }

  /** Whether `error` only says that this connection has closed, which is no fault of a handler. */
  isClosure(error: unknown): boolean {
    return error !== undefined && error === this.#closedError;
  }

  /** Lets waiting writers go on: there is room, or there never will be. */
  wake(): void {
    this.#onRoom?.();
    this.#room = this.#onRoom = undefined;
  }

  /** A peer can leave at any moment, and must not cause an unhandled rejection by that. */
  #ignorable(write: () => Promise<void> | undefined): Promise<void> {
    const written = new Promise<void>((resolve) => resolve(write()));
    written.catch((error: ActorwireError) => {
      if (error.code === 'INVALID') this.#owner.report(error);
    });
    return written;
  }
}
