import type { ExposedError } from '../../core/exposure.js';
import { Queue } from '../../core/queue.js';

interface ReplyFrame {
  type: 'next' | 'last' | 'end' | 'error';
  readonly id: number;
  /** The fields after the id. */
  readonly rest: string;
}

// A stream pauses with this much unacknowledged, and the client is asked to acknowledge at half of it.
const WINDOW_FRAMES = 512;
const WINDOW_BYTES = 256 * 1024;
const OVERHEAD = 32;

/** Answers, kept until the client acknowledges them so that a cut loses none. It holds no socket. */
export class Replies {
  readonly #frames = new Queue<ReplyFrame>();
  #acknowledged = 0;
  /** How many of the frames were sent on the present connection. */
  #sent = 0;
  #newestUnsent: ReplyFrame | undefined;
  #unprobedFrames = 0;
  #unprobedBytes = 0;
  #room: { readonly promise: Promise<void>; readonly resolve: () => void } | undefined;
  bytes = 0;
  errorBytes = 0;

  get hasUnsent(): boolean {
    return this.#sent < this.#frames.size;
  }

  /** While streams should pause, a promise that resolves when they may go on. */
  get pause(): Promise<void> | undefined {
    return this.#room?.promise;
  }

  value(id: number, json: string): void {
    this.#push({ type: 'next', id, rest: `,"d":${json}` });
    if (this.#room || !this.#isFull()) return;
    let resolve = (): void => {};
    this.#room = { promise: new Promise((done) => (resolve = done)), resolve };
  }

  end(id: number): void {
    // A single value is followed at once by its end, and the two share a frame.
    const newest = this.#newestUnsent;
    if (newest?.id === id && newest.type === 'next') newest.type = 'last';
    else this.#push({ type: 'end', id, rest: '' });
  }

  error(id: number, error: ExposedError): void {
    this.#push({ type: 'error', id, rest: `,"error":${JSON.stringify(error)}` });
  }

  /** The next frame to send, if any. */
  takeUnsent(): string | undefined {
    const frame = this.#frames.at(this.#sent);
    if (!frame) return undefined;
    this.#sent++;
    if (frame === this.#newestUnsent) this.#newestUnsent = undefined;
    this.#unprobedFrames++;
    this.#unprobedBytes += sizeOf(frame);
    return `{"t":"${frame.type}","id":${frame.id}${frame.rest}}`;
  }

  /** Whether to send a ping now, for the acknowledgement that rides on its answer. */
  wantsProbe(): boolean {
    if (this.#unprobedFrames < WINDOW_FRAMES / 2 && this.#unprobedBytes < WINDOW_BYTES / 2)
      return false;
    this.#unprobedFrames = this.#unprobedBytes = 0;
    return true;
  }

  /** The client has `count` frames in all. It cannot have those that were never sent. */
  acknowledge(count: number): void {
    for (; this.#acknowledged < count && this.#sent > 0; this.#acknowledged++, this.#sent--) {
      const frame = this.#frames.shift() as ReplyFrame;
      this.bytes -= sizeOf(frame);
      if (frame.type === 'error') this.errorBytes -= sizeOf(frame);
    }
    if (this.#isFull()) return;
    this.#room?.resolve();
    this.#room = undefined;
  }

  /** On a new connection, everything after the first `count` frames is sent again. */
  rewind(count: number): void {
    this.acknowledge(count);
    this.#sent = 0;
  }

  #isFull(): boolean {
    return this.#frames.size > WINDOW_FRAMES || this.bytes > WINDOW_BYTES;
  }

  #push(frame: ReplyFrame): void {
    this.#frames.push(frame);
    this.#newestUnsent = frame;
    this.bytes += sizeOf(frame);
    if (frame.type === 'error') this.errorBytes += sizeOf(frame);
  }
}

function sizeOf({ rest }: ReplyFrame): number {
  return OVERHEAD + rest.length;
}
