/*
 * The frames that this node sends to one other node. Those of one moment go as one batch. Redis
 * drops a subscriber that falls far behind, so only a window of text may be unacknowledged.
 */
import { macrotask } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import { Queue } from '../../core/queue.js';
import type { PlacementSession } from './placement.js';

// All sizes are in characters of JSON.
const WINDOW = 2 * 2 ** 20;
const MAX_FRAME = 4 * 2 ** 20;
const MAX_BACKLOG = 64 * 2 ** 20;

/** What one node sends to another. `ack` is how much text it has had from that node in all. */
export interface Batch<Frame> {
  readonly from: string;
  readonly ack: number;
  readonly frames: readonly Frame[];
}

export class Link {
  /** How many frames have been posted, which is also the number of the next. */
  posted = 0;
  readonly #session: PlacementSession;
  readonly #node: string;
  readonly #onUnreachable: () => void;
  readonly #backlog = new Queue<string>();
  #backlogSize = 0;
  #firstUndelivered = Infinity;
  #sent = 0;
  #acknowledged = 0;
  #received = 0;
  #receivedAtLastAck = 0;
  #isScheduled = false;

  constructor(session: PlacementSession, node: string, onUnreachable: () => void) {
    this.#session = session;
    this.#node = node;
    this.#onUnreachable = onUnreachable;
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
    if (json.length > MAX_FRAME) {
      throw failure(
        'TOO_LARGE',
        `At most ${MAX_FRAME} characters of JSON can cross between nodes.`,
      );
    }
    if (canWait && this.#backlogSize > MAX_BACKLOG) {
      throw failure('OVERLOADED', `Another node is ${MAX_BACKLOG} characters of JSON behind.`);
    }
  }

  post(frame: string): void {
    if (!this.isReachable) return;
    this.posted++;
    this.#backlog.push(frame);
    this.#backlogSize += frame.length;
    this.#schedule();
  }

  /** Notes a batch of `size` characters from the other node. */
  received(size: number, ack: number): void {
    this.#received += size;
    this.#acknowledged = ack;
    if (this.#backlog.size > 0 || this.#isAckDue) this.#schedule();
  }

  /** Sends what waits, as far as `window` allows. */
  flush(window = WINDOW): void {
    this.#session.checkLease();
    if (!this.#session.holdsLease() || !this.isReachable) return;
    const first = this.posted - this.#backlog.size;
    const frames = [];
    for (let room = window - (this.#sent - this.#acknowledged), frame; room > 0;) {
      if ((frame = this.#backlog.shift()) === undefined) break;
      frames.push(frame);
      room -= frame.length;
      this.#backlogSize -= frame.length;
    }
    if (frames.length === 0 && !this.#isAckDue) return;
    const from = JSON.stringify(this.#session.node);
    const text = `{"from":${from},"ack":${this.#received},"frames":[${frames.join()}]}`;
    this.#sent += text.length;
    this.#receivedAtLastAck = this.#received;
    const onSent = (wasDelivered: boolean): void => {
      if (wasDelivered || !this.isReachable) return;
      this.#firstUndelivered = first;
      this.#onUnreachable();
    };
    // A failure ends the session, which settles every call.
    this.#session.send(this.#node, text).then(onSent, () => {});
  }

  get #isAckDue(): boolean {
    return this.#received - this.#receivedAtLastAck >= WINDOW / 4;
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
