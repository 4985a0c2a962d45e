import type { Writable } from 'node:stream';
import { SILENT_BEATS } from '../channel/protocol.js';
import { startTimer } from '../core/env.js';
import { failure, type ActorwireError, type Report } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import { HIGH_WATER, type Link, type LinkListener, type Parcel } from './link.js';
import type { EndpointLimits } from './listen-options.js';
import { RateMeter } from './rate-meter.js';

export interface LinkOwner {
  readonly limits: EndpointLimits;
  readonly report: Report;
  release(link: StreamLink): void;
}

/** What all transports share: one write for each turn, the peer's rate, silence, and the deadline of a close. */
export abstract class StreamLink implements Link {
  readonly #stream: Writable;
  readonly #owner: LinkOwner;
  readonly #meter: RateMeter;
  /** Most writes are of one buffer, and a list for each would keep the collector busy in a crowd. */
  #queued: Buffer | Buffer[] | undefined;
  #silentBeats = 0;
  #pauses = 0;
  #throttle: Cancel | undefined;
  #reportedThrottle = false;
  #closeDeadline: Cancel | undefined;
  #hasEnded = false;
  queuedBytes = 0;
  listener: LinkListener | undefined;

  constructor(stream: Writable, owner: LinkOwner) {
    this.#stream = stream;
    this.#owner = owner;
    this.#meter = new RateMeter(owner.limits.maxMessagesPerSecond);
    stream.on('drain', () => this.listener?.drained());
  }

  abstract readonly transport: Link['transport'];
  abstract readonly isOpen: boolean;
  abstract ping(): void;
  abstract terminate(): void;
  /** The parcel as this transport writes it. */
  protected abstract bytesOf(parcel: Parcel): Buffer;
  protected abstract setReading(isReading: boolean): void;
  /** Tells the peer why the link ends. `ended` must follow. */
  protected abstract sayGoodbye(code: number, reason: string): void;

  get limits(): EndpointLimits {
    return this.#owner.limits;
  }

  get isCongested(): boolean {
    const { writableLength } = this.#stream;
    // A host may have raised the stream's own mark, below which `drain` is never emitted.
    return writableLength >= HIGH_WATER && writableLength >= this.#stream.writableHighWaterMark;
  }

  sizeOf(parcel: Parcel): number {
    return this.bytesOf(parcel).length;
  }

  queue(parcel: Parcel): void {
    const bytes = this.bytesOf(parcel);
    const queued = this.#queued;
    if (Array.isArray(queued)) queued.push(bytes);
    else this.#queued = queued ? [queued, bytes] : bytes;
    this.queuedBytes += bytes.length;
  }

  flush(): void {
    const queued = this.#queued;
    if (!queued) return;
    const size = this.queuedBytes;
    this.#queued = undefined;
    this.queuedBytes = 0;
    if (!this.isOpen) return;
    const stream = this.#stream;
    if (!Array.isArray(queued)) {
      stream.write(queued);
    } else if (size < HIGH_WATER) {
      stream.write(Buffer.concat(queued, size));
    } else {
      // Large buffers stay shared between links instead of being copied for each.
      stream.cork();
      for (const buffer of queued) stream.write(buffer);
      stream.uncork();
    }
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
    this.problem(failure('OVERLOADED', 'It is over maxMessagesPerSecond, and is being slowed.'));
  }

  pause(): void {
    if (this.#pauses++ === 0 && this.isOpen) this.setReading(false);
  }

  resume(): void {
    if (--this.#pauses === 0) this.setReading(true);
  }

  beat(): void {
    // A peer that is not being read cannot be heard.
    if (this.#pauses > 0) this.#silentBeats = 0;
    if (this.#silentBeats++ >= SILENT_BEATS) this.terminate();
    else if (this.isOpen) this.listener?.heartbeat();
  }

  close(code: number, reason: string): void {
    if (this.#closeDeadline || this.#hasEnded) return;
    this.flush();
    this.sayGoodbye(code, reason);
    this.#closeDeadline = startTimer(this.limits.closeTimeout, () => this.terminate());
  }

  /** Any bytes are a sign of life, also those of a large message on a slow link. */
  protected heard(): void {
    this.#silentBeats = 0;
  }

  protected receive(data: Buffer, isBinary: boolean): void {
    if (this.#closeDeadline) return;
    this.charge(1);
    this.listener?.message(data, isBinary);
  }

  protected problem(error: ActorwireError): void {
    if (this.listener) this.listener.problem(error);
    else this.#owner.report(error);
  }

  protected tooLarge(cause?: unknown): ActorwireError {
    const message = `A message is over the maxMessageSize of ${this.limits.maxMessageSize} bytes.`;
    return failure('TOO_LARGE', message, cause);
  }

  protected ended(code: number, reason: string): void {
    this.#hasEnded = true;
    this.#throttle?.();
    this.#closeDeadline?.();
    this.#owner.release(this);
    this.listener?.closed(code, reason);
  }
}
