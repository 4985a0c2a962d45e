/*
 * The frames that this node sends to one other node. Those of one moment go as one batch. Redis drops
 * a subscriber for which it buffers too many bytes, whoever sent them. So each node may have only its
 * share of a budget unacknowledged, and a frame that is larger than that share goes in parts.
 */
import { macrotask } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import { Queue } from '../../core/queue.js';
import { parseTagged } from '../tagged-json.js';
import { isRevised } from './node-name.js';
import type { PlacementSession } from './placement.js';

/** The bytes that all nodes together may have on their way to one: a quarter of Redis's default limit. */
const BUDGET = 8 * 2 ** 20;
const MAX_WINDOW = 2 * 2 ** 20;
const MAX_BACKLOG = 64 * 2 ** 20;
const MAX_FRAME_LENGTH = 4 * 2 ** 20;
/** A node acknowledges after this many characters, and one with no revision after the second number. */
const ACK_EVERY = 16 * 2 ** 10;
const UNREVISED_ACK_EVERY = 512 * 2 ** 10;
/** The most that one character of a string takes in UTF-8. */
const MAX_CHARACTER_BYTES = 3;
const PART_LENGTH = 16 * 2 ** 10;

/** What one node sends to another. `ack` is how many characters it has had from that node in all. */
export interface Batch<Frame> {
  readonly from: string;
  readonly ack: number;
  readonly frames: readonly (Frame | Part)[];
}

/** A piece of the JSON of a frame. */
interface Part {
  readonly kind: 'part';
  readonly text: string;
  readonly isLast: boolean;
}

export class Link {
  /** How many frames have been posted, which is also the number of the next. */
  posted = 0;
  readonly #session: PlacementSession;
  readonly #node: string;
  readonly #onUnreachable: () => void;
  readonly #canSplit: boolean;
  /** With fewer bytes than this on their way, the other node may not owe an acknowledgement yet. */
  readonly #minWindow: number;
  readonly #backlog = new Queue<{ readonly json: string; readonly bytes: number }>();
  #backlogBytes = 0;
  /** How many characters of the first frame in the backlog have left as parts. */
  #splitAt = 0;
  #firstUndelivered = Infinity;
  /** For each unacknowledged batch, its size and the `ack` that covers it. */
  readonly #unacknowledged = new Queue<{ readonly end: number; readonly bytes: number }>();
  #unacknowledgedBytes = 0;
  #sent = 0;
  #received = 0;
  #receivedAtLastAck = 0;
  /** The parts that have come of a frame that is not whole yet. */
  #partial = '';
  #isScheduled = false;
  #onDrained: (() => void) | undefined;

  constructor(session: PlacementSession, node: string, onUnreachable: () => void) {
    this.#session = session;
    this.#node = node;
    this.#onUnreachable = onUnreachable;
    this.#canSplit = isRevised(node);
    this.#minWindow = MAX_CHARACTER_BYTES * (this.#canSplit ? ACK_EVERY : UNREVISED_ACK_EVERY);
  }

  /** False once the other node is known to listen no more. */
  get isReachable(): boolean {
    return this.#firstUndelivered === Infinity;
  }

  /** Whether the other node may have got the frame with this number. */
  mayHaveDelivered(frame: number): boolean {
    return frame < Math.min(this.#firstUndelivered, this.posted - this.#backlog.size);
  }

  /**
   * Throws if this much JSON may not be posted.
   * @param canWait - False for the last answer to a call, which has taken effect by then.
   */
  checkRoom(json: string, canWait: boolean): void {
    if (json.length > MAX_FRAME_LENGTH) {
      throw failure(
        'TOO_LARGE',
        `At most ${MAX_FRAME_LENGTH} characters of JSON can cross between nodes.`,
      );
    }
    if (canWait && this.#backlogBytes > MAX_BACKLOG) {
      throw failure('OVERLOADED', `Another node is ${MAX_BACKLOG} bytes of JSON behind.`);
    }
  }

  post(json: string): void {
    if (!this.isReachable) return;
    const bytes = Buffer.byteLength(json);
    this.posted++;
    this.#backlog.push({ json, bytes });
    this.#backlogBytes += bytes;
    this.#schedule();
  }

  /** Takes a batch of `length` characters from the other node, and gives its whole frames. */
  receive<Frame extends { kind: string }>({ ack, frames }: Batch<Frame>, length: number): Frame[] {
    this.#received += length;
    for (let batch; (batch = this.#unacknowledged.at(0)) && batch.end <= ack;) {
      this.#unacknowledged.shift();
      this.#unacknowledgedBytes -= batch.bytes;
    }
    if (this.#backlog.size > 0 || this.#isAckDue) this.#schedule();
    const whole: Frame[] = [];
    for (const frame of frames) {
      const next = frame.kind === 'part' ? this.#join(frame as Part) : frame;
      if (next) whole.push(next as Frame);
    }
    return whole;
  }

  /** Resolves once all that waits has been sent, or never will be. */
  drained(): Promise<void> | undefined {
    if (this.#backlog.size === 0 || !this.isReachable) return undefined;
    return new Promise((resolve) => (this.#onDrained = resolve));
  }

  /** The session of either node has ended, so no acknowledgement will come. */
  close(): void {
    this.#onDrained?.();
  }

  /** Sends what waits, as far as a window of bytes allows. */
  flush(window = this.#window): void {
    this.#session.checkLease();
    if (!this.#session.holdsLease() || !this.isReachable) return;
    const first = this.posted - this.#backlog.size;
    const frames = this.#take(window);
    if (frames.length === 0 && !this.#isAckDue) return;
    const from = JSON.stringify(this.#session.node);
    const text = `{"from":${from},"ack":${this.#received},"frames":[${frames.join()}]}`;
    const bytes = Buffer.byteLength(text);
    this.#unacknowledged.push({ end: (this.#sent += text.length), bytes });
    this.#unacknowledgedBytes += bytes;
    this.#receivedAtLastAck = this.#received;
    const onSent = (wasDelivered: boolean): void => {
      if (wasDelivered || !this.isReachable) return;
      this.#firstUndelivered = first;
      this.#onUnreachable();
      this.#onDrained?.();
    };
    // A failure ends the session, which settles every call.
    this.#session.send(this.#node, text).then(onSent, () => {});
    if (this.#backlog.size === 0) this.#onDrained?.();
  }

  get #window(): number {
    return Math.min(MAX_WINDOW, BUDGET / Math.max(this.#session.nodes.length - 1, 1));
  }

  get #isAckDue(): boolean {
    return this.#received - this.#receivedAtLastAck >= ACK_EVERY;
  }

  /** Takes the frames and parts that fit from the backlog. */
  #take(window: number): string[] {
    const taken = [];
    for (let used = this.#unacknowledgedBytes, frame; (frame = this.#backlog.at(0));) {
      const isSplit = this.#splitAt > 0 || (this.#canSplit && frame.bytes > window);
      const end = isSplit ? this.#splitAt + PART_LENGTH : Infinity;
      const isLast = end >= frame.json.length;
      const json = isSplit ? toPart(frame.json.slice(this.#splitAt, end), isLast) : frame.json;
      const bytes = isSplit ? Buffer.byteLength(json) : frame.bytes;
      if (used >= this.#minWindow && used + bytes > window) break;
      taken.push(json);
      used += bytes;
      this.#splitAt = isLast ? 0 : end;
      if (!isLast) continue;
      this.#backlog.shift();
      this.#backlogBytes -= frame.bytes;
    }
    return taken;
  }

  /** Gives the frame once its last part has come. */
  #join({ text, isLast }: Part): unknown {
    const json = this.#partial + text;
    this.#partial = '';
    if (json.length > MAX_BACKLOG) throw new Error(`a frame has over ${MAX_BACKLOG} characters.`);
    if (isLast) return parseTagged(json);
    this.#partial = json;
    return undefined;
  }

  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    macrotask(() => {
      this.#isScheduled = false;
      this.flush();
    });
  }
}

function toPart(text: string, isLast: boolean): string {
  return JSON.stringify({ kind: 'part', text, isLast } satisfies Part);
}
