import { parseJson } from '../../channel/frames.js';
import { CLOSE_TRY_LATER } from '../../channel/protocol.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import { HIGH_WATER, Parcel } from '../../transport/link.js';
import { isUnreadable, type Batch, type Entry } from '../feed/entry.js';
import type { Notice } from '../feed/subscription.js';
import { ChannelConnection } from './connection.js';
import { PLAIN_FORMAT } from './v1-encoder.js';

// One client is sent this much of its backlog in one turn, so that it delays no other.
const TURN_BYTES = 4 * HIGH_WATER;

/** A connection that carries one bare JSON payload in each message. */
export class PlainConnection extends ChannelConnection {
  #isPaused = false;

  get holdsPositions(): boolean {
    return false;
  }

  get hasRoom(): boolean {
    const { link } = this;
    return (
      link.isOpen && !link.isCongested && link.queuedBytes < TURN_BYTES && !this.expiry?.hasPassed
    );
  }

  take({ entries, encodings, hasUnreadable }: Batch): boolean {
    if (this.link.isCongested || hasUnreadable || this.expiry?.hasPassed) return false;
    encodings[PLAIN_FORMAT] ??= new Parcel(() => entries.flatMap((entry) => entry.json ?? []));
    this.link.queue(encodings[PLAIN_FORMAT] as Parcel);
    this.wake();
    return true;
  }

  entry(entry: Entry): void {
    const { json } = entry;
    if (json !== undefined) this.link.queue(new Parcel(() => [json]));
    else if (isUnreadable(entry)) this.notice({ t: 'gap', reason: 'invalid' });
  }

  /** Closing is the only way to tell a plain peer that it missed events. States are simply sent anew. */
  notice({ t }: Notice): void {
    if (t !== 'gap' || this.session.feed.isKeyed) return;
    this.#giveUp(failure('OVERLOADED', 'It missed messages that can no longer be replayed.'));
  }

  expectStates(): void {}

  send(): void {}

  lag(now: number): number {
    return this.session.feed.lag(now);
  }

  protected read(data: Buffer): void {
    if (!this.isListening) return;
    const { commands } = this.session;
    try {
      commands.accept(parseJson(data), data.length);
    } catch (error) {
      const refusal = error as ActorwireError;
      return refusal.code === 'OVERLOADED' ? this.#giveUp(refusal) : this.problem(refusal);
    }
    if (commands.isHeldUp && !this.#isPaused) {
      this.#isPaused = true;
      this.link.pause();
    }
  }

  protected ping(): void {
    this.link.ping();
  }

  protected fill(now: number): boolean {
    const { feed, usedCommands } = this.session;
    if (this.#isPaused && !usedCommands?.isHeldUp) {
      this.#isPaused = false;
      this.link.resume();
    }
    if (!feed.isIdle) feed.pump(now);
    // The link may take all of this at once, and then no drain would follow.
    if (!feed.isIdle && this.link.queuedBytes > 0) this.wake();
    return feed.isIdle;
  }

  protected mayResumeAfter(): boolean {
    return false;
  }

  #giveUp(error: ActorwireError): void {
    this.problem(error);
    this.close(CLOSE_TRY_LATER, error.message, false);
  }
}
