import { Queue } from '../../core/queue.js';

/** The broadcasts that an answer must not overtake: all that this node had published when it was given. */
export interface Barrier {
  /** While the backplane has not returned them all, a promise that resolves when it has. */
  flushed: Promise<void> | undefined;
  /** No such broadcast has a higher number. */
  seq: number;
  /** No value that a source had given by then has a higher number. */
  sourceSeq: number;
  /** When `seq` was set, by `performance.now()`. */
  time: number;
}

/** What one answer waits for before it is sent. */
export interface Hold {
  readonly barrier: Barrier;
  /** Until this time it waits for the barrier's states, however slow the client is. */
  readonly statesUntil: number;
}

export interface ReplyFrame {
  type: 'next' | 'last' | 'end' | 'error';
  readonly id: number;
  /** The value or the error. */
  readonly json: string;
  hold: Hold | undefined;
}

// A stream pauses with this much unacknowledged, and the client is asked to acknowledge at half of it.
const WINDOW_FRAMES = 512;
const WINDOW_BYTES = 256 * 1024;
const OVERHEAD = 40;

/** Answers, kept until the client acknowledges them so that a cut loses none. It holds no socket. */
export class Replies {
  readonly #frames = new Queue<ReplyFrame>();
  #acknowledged = 0;
  /** How many of the frames were sent on the present connection. */
  #sent = 0;
  #newestUnsent: ReplyFrame | undefined;
  /** How many frames there were in all, up to the last refusal. */
  #lastRefusal = 0;
  #unprobedFrames = 0;
  #unprobedBytes = 0;
  #room: { readonly promise: Promise<void>; readonly resolve: () => void } | undefined;
  bytes = 0;
  errorBytes = 0;

  /** The next frame to send, if any. */
  get next(): ReplyFrame | undefined {
    return this.#frames.at(this.#sent);
  }

  get hasUnsentRefusal(): boolean {
    return this.#acknowledged + this.#sent < this.#lastRefusal;
  }

  /** While streams should pause, a promise that resolves when they may go on. */
  get pause(): Promise<void> | undefined {
    return this.#room?.promise;
  }

  value(id: number, json: string, hold?: Hold): void {
    this.#push({ type: 'next', id, json, hold });
    if (this.#room || !this.#isFull()) return;
    let resolve = (): void => {};
    this.#room = { promise: new Promise((done) => (resolve = done)), resolve };
  }

  end(id: number, hold?: Hold): void {
    // A single value is followed at once by its end, and the two share a frame.
    const newest = this.#newestUnsent;
    if (newest?.id !== id || newest.type !== 'next') {
      return this.#push({ type: 'end', id, json: '', hold });
    }
    newest.type = 'last';
    newest.hold = hold;
  }

  error(id: number, json: string, hold?: Hold): void {
    this.#push({ type: 'error', id, json, hold });
  }

  /** The error of a command or a request that reached no handler. */
  refusal(id: number, json: string): void {
    this.error(id, json);
    this.#lastRefusal = this.#acknowledged + this.#frames.size;
  }

  /** The frame that `next` gave has been sent. */
  markSent(): void {
    const frame = this.#frames.at(this.#sent++) as ReplyFrame;
    if (frame === this.#newestUnsent) this.#newestUnsent = undefined;
    this.#unprobedFrames++;
    this.#unprobedBytes += sizeOf(frame);
  }

  /** Whether to send a ping now. The client puts an acknowledgement in front of its pong. */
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

function sizeOf({ json }: ReplyFrame): number {
  return OVERHEAD + json.length;
}
