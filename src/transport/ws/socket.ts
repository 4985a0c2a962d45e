import type { Duplex } from 'node:stream';
import { WebSocket } from 'ws';
import { failure } from '../../core/errors.js';
import type { Parcel } from '../link.js';
import { StreamLink, type LinkOwner } from '../stream-link.js';
import { framesFor } from './frames.js';

const MAX_REASON_BYTES = 123;

/**
 * One accepted socket. Ready-made frames are written to it directly. With compression off, ws also
 * writes its pings and closes at once, so the two never interleave within a frame.
 */
export class Socket extends StreamLink {
  constructor(
    readonly ws: WebSocket,
    socket: Duplex,
    owner: LinkOwner,
  ) {
    super(socket, owner);
    const chargeOne = (): void => this.charge(1);
    ws.on('ping', chargeOne).on('pong', chargeOne);
    ws.on('message', (data, isBinary) => this.receive(data as Buffer, isBinary));
    ws.on('error', (error) => this.#onError(error));
    ws.on('close', (code, reason) => this.ended(code, reason.toString()));
    socket.on('data', () => this.heard());
  }

  get transport(): 'websocket' {
    return 'websocket';
  }

  get isOpen(): boolean {
    return this.ws.readyState === WebSocket.OPEN;
  }

  ping(): void {
    this.ws.ping();
  }

  terminate(): void {
    this.ws.terminate();
  }

  protected bytesOf(parcel: Parcel): Buffer {
    return framesFor(parcel);
  }

  protected setReading(isReading: boolean): void {
    if (isReading) this.ws.resume();
    else this.ws.pause();
  }

  protected sayGoodbye(code: number, reason: string): void {
    this.ws.close(code, fitReason(reason));
    this.ws.resume();
  }

  #onError(cause: NodeJS.ErrnoException): void {
    const isTooLarge = cause.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH';
    this.problem(isTooLarge ? this.tooLarge(cause) : failure('PROTOCOL', cause.message, cause));
    // ws has sent its own close frame; this puts a deadline on the answer.
    this.close(1002, '');
  }
}

function fitReason(reason: string): string {
  // encodeInto stops before a character that would not fit whole.
  const { read } = new TextEncoder().encodeInto(reason, new Uint8Array(MAX_REASON_BYTES));
  return reason.slice(0, read);
}
