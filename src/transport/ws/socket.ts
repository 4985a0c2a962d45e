import type { Duplex } from 'node:stream';
import { WebSocket } from 'ws';
import { SILENT_BEATS } from '../../channel/protocol.js';
import { startTimer } from '../../core/env.js';
import { failure, type ActorwireError, type Report } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import { HIGH_WATER, type Link, type LinkListener, type Parcel } from '../link.js';
import type { EndpointLimits } from '../listen-options.js';
import { RateMeter } from '../rate-meter.js';
import { framesFor } from './frames.js';

export interface SocketOwner {
  readonly limits: EndpointLimits;
  readonly report: Report;
  release(socket: Socket): void;
}

const MAX_REASON_BYTES = 123;

/**
 * One accepted socket. Ready-made frames are written to it directly. With compression off, ws also
 * writes its pings and closes at once, so the two never interleave within a frame.
 */
export class Socket implements Link {
  readonly #socket: Duplex;
  readonly #owner: SocketOwner;
  readonly #meter: RateMeter;
  /** Most writes are of one buffer, and a list for each would keep the collector busy in a crowd. */
  #queued: Buffer | Buffer[] | undefined;
  #silentBeats = 0;
  #pauses = 0;
  #throttle: Cancel | undefined;
  #reportedThrottle = false;
  #closeDeadline: Cancel | undefined;
  queuedBytes = 0;
  listener: LinkListener | undefined;

  constructor(
    readonly ws: WebSocket,
    socket: Duplex,
    owner: SocketOwner,
  ) {
    this.#socket = socket;
    this.#owner = owner;
    this.#meter = new RateMeter(owner.limits.maxMessagesPerSecond);
    const chargeOne = (): void => this.charge(1);
    ws.on('ping', chargeOne).on('pong', chargeOne);
    ws.on('message', (data, isBinary) => {
      if (this.#closeDeadline) return;
      this.charge(1);
      this.listener?.message(data as Buffer, isBinary);
    });
    ws.on('error', (error) => this.#onError(error));
    ws.on('close', (code, reason) => this.#onClose(code, reason.toString()));
    // Any bytes are a sign of life, also those of a large message on a slow link.
    socket.on('data', () => (this.#silentBeats = 0));
    socket.on('drain', () => this.listener?.drained());
  }

  get limits(): EndpointLimits {
    return this.#owner.limits;
  }

  get isOpen(): boolean {
    return this.ws.readyState === WebSocket.OPEN;
  }

  get isCongested(): boolean {
    const { writableLength } = this.#socket;
    // A host may have raised the stream's own mark, below which `drain` is never emitted.
    return writableLength >= HIGH_WATER && writableLength >= this.#socket.writableHighWaterMark;
  }

  sizeOf(parcel: Parcel): number {
    return framesFor(parcel).length;
  }

  queue(parcel: Parcel): void {
    const frames = framesFor(parcel);
    const queued = this.#queued;
    if (Array.isArray(queued)) queued.push(frames);
    else this.#queued = queued ? [queued, frames] : frames;
    this.queuedBytes += frames.length;
  }

  flush(): void {
    const frames = this.#queued;
    if (!frames) return;
    const bytes = this.queuedBytes;
    this.#queued = undefined;
    this.queuedBytes = 0;
    if (!this.isOpen) return;
    const socket = this.#socket;
    if (!Array.isArray(frames)) {
      socket.write(frames);
    } else if (bytes < HIGH_WATER) {
      socket.write(Buffer.concat(frames, bytes));
    } else {
      // Large buffers stay shared between sockets instead of being copied for each.
      socket.cork();
      for (const buffer of frames) socket.write(buffer);
      socket.uncork();
    }
  }

  ping(): void {
    this.ws.ping();
  }

  charge(messages: number): void {
    const wait = this.#meter.charge(messages);
    if (wait === 0 || this.#throttle || !this.isOpen) return;
    this.pause();
    this.#throttle = startTimer(wait, () => {
      this.#throttle = undefined;
      this.resume();
      // What had been read before the pause took hold is charged by now too.
      this.charge(0);
    });
    if (this.#reportedThrottle) return;
    this.#reportedThrottle = true;
    this.#problem(failure('OVERLOADED', 'It is over maxMessagesPerSecond, and is being slowed.'));
  }

  pause(): void {
    if (this.#pauses++ === 0 && this.isOpen) this.ws.pause();
  }

  resume(): void {
    if (--this.#pauses === 0) this.ws.resume();
  }

  beat(): void {
    // A peer that is not being read cannot be heard.
    if (this.#pauses > 0) this.#silentBeats = 0;
    if (this.#silentBeats++ >= SILENT_BEATS) this.terminate();
    else if (this.isOpen) this.listener?.heartbeat();
  }

  close(code: number, reason: string): void {
    if (this.#closeDeadline || this.ws.readyState === WebSocket.CLOSED) return;
    this.flush();
    this.ws.close(code, fitReason(reason));
    this.ws.resume();
    this.#closeDeadline = startTimer(this.limits.closeTimeout, () => this.terminate());
  }

  terminate(): void {
    this.ws.terminate();
  }

  #problem(error: ActorwireError): void {
    if (this.listener) this.listener.problem(error);
    else this.#owner.report(error);
  }

  #onError(cause: NodeJS.ErrnoException): void {
    const { maxMessageSize } = this.limits;
    this.#problem(
      cause.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'
        ? failure(
            'TOO_LARGE',
            `A message is over the maxMessageSize of ${maxMessageSize} bytes.`,
            cause,
          )
        : failure('PROTOCOL', cause.message, cause),
    );
    // ws has sent its own close frame; this puts a deadline on the answer.
    this.close(1002, '');
  }

  #onClose(code: number, reason: string): void {
    this.#throttle?.();
    this.#closeDeadline?.();
    this.#owner.release(this);
    this.listener?.closed(code, reason);
  }
}

function fitReason(reason: string): string {
  // encodeInto stops before a character that would not fit whole.
  const { read } = new TextEncoder().encodeInto(reason, new Uint8Array(MAX_REASON_BYTES));
  return reason.slice(0, read);
}
