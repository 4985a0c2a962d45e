import { parseJson } from '../../channel/json.js';
import { CLOSE_TRY_LATER } from '../../channel/protocol.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import type { Run } from '../feed/audience.js';
import { isUnreadable, type Entry } from '../feed/entry.js';
import type { Notice } from '../feed/seat.js';
import { HIGH_WATER } from '../../transport/socket.js';
import { textFrames } from '../../transport/ws-frames.js';
import { Link } from './link.js';

// How much of its backlog one client is sent in one turn, so that it delays no other.
const TURN_BYTES = 4 * HIGH_WATER;

/** A connection that carries one bare JSON payload in each message. */
export class PlainLink extends Link {
  #isPaused = false;

  get hasRoom(): boolean {
    const { wire } = this;
    return wire.isOpen && !wire.isCongested && wire.queuedBytes < TURN_BYTES;
  }

  take(run: Run): boolean {
    if (this.wire.isCongested) return false;
    if (!run.plainFrames && run.entries.some(isUnreadable)) return false;
    run.plainFrames ??= textFrames(run.entries.flatMap((entry) => entry.json ?? []));
    this.wire.queue(run.plainFrames);
    this.wake();
    return true;
  }

  entry(entry: Entry): void {
    if (entry.json !== undefined) this.wire.queue(textFrames([entry.json]));
    else if (isUnreadable(entry)) this.notice({ t: 'gap', reason: 'invalid' });
  }

  /** Closing is the only way to tell a plain peer that it missed events. States it gets anew. */
  notice({ t }: Notice): void {
    if (t !== 'gap' || this.session.host.node.journal.isKeyed) return;
    this.#giveUp(failure('OVERLOADED', 'It missed messages that can no longer be replayed.'));
  }

  send(): void {}

  heartbeat(): void {
    this.wire.ws.ping();
  }

  message(data: Buffer): void {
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
      this.wire.pause();
    }
  }

  protected fill(now: number): boolean {
    const { feed, usedCommands } = this.session;
    if (this.#isPaused && !usedCommands?.isHeldUp) {
      this.#isPaused = false;
      this.wire.resume();
    }
    if (!feed.isLive) feed.pump(now);
    // The socket may take all of this at once, and then no drain would follow.
    if (!feed.isLive && this.wire.queuedBytes > 0) this.wake();
    return feed.isLive;
  }

  protected mayResumeAfter(): boolean {
    return false;
  }

  #giveUp(error: ActorwireError): void {
    this.problem(error);
    this.close(CLOSE_TRY_LATER, error.message, false);
  }
}
