import { CLIENT_FRAMES, type ClientFrame, type Hello } from '../../channel/client-frames.js';
import { framesOf, readFrame } from '../../channel/frames.js';
import { CLOSE_DENIED, CLOSE_NORMAL, MAX_BATCH_FRAMES } from '../../channel/protocol.js';
import type { Address, ServerFrame, ServerFrameOf } from '../../channel/server-frames.js';
import { microtask, now, startTimer } from '../../core/env.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import type { Link } from '../../transport/link.js';
import { isUnreadable, type Batch, type Entry } from '../feed/entry.js';
import { MAX_LAG } from '../feed/feed.js';
import type { Notice } from '../feed/subscription.js';
import type { WriteScheduler } from '../feed/write-scheduler.js';
import { Denial, type Grant } from '../session/access.js';
import type { Hold } from '../session/replies.js';
import type { Session } from '../session/session.js';
import { ChannelConnection } from './connection.js';
import { SendWindow } from './send-window.js';
import {
  deflates,
  encodeBatch,
  encodeEntry,
  encodeFrame,
  encodeReply,
  formatOf,
  packFrames,
  type Format,
} from './v1-encoder.js';

/** Checks a new token of the same client. */
export type Renew = (token: string | undefined) => Promise<Grant | Denial>;

// Small frames are sent even to a congested link, but a client that asks for many must read them.
const MAX_UNREAD_CONTROL = 2 ** 20;

/** A connection that speaks actorwire.v1. */
export class V1Connection extends ChannelConnection {
  readonly holdsPositions: boolean;
  readonly #format: Format;
  readonly #window = new SendWindow(now());
  /** It is taken away while a token is being checked, so that one is checked at a time. */
  #renew: Renew | undefined;
  /** This client's own frames, which are packed together before anything else is queued. */
  #frames: string[] | undefined;
  #acknowledgedCommand = 0;
  #unreadControl = 0;
  #flushedEarly = false;
  /** When an answer stops waiting for the broadcasts that came before it. */
  #answerDue = Infinity;
  #cancelAnswerTimer: Cancel | undefined;

  constructor(
    link: Link,
    session: Session,
    scheduler: WriteScheduler,
    hello: Hello,
    expiresAt: number,
    renew: Renew | undefined,
  ) {
    super(link, session, scheduler, expiresAt);
    this.holdsPositions = hello.streams === true;
    this.#format = formatOf(hello);
    this.#renew = renew;
  }

  get hasRoom(): boolean {
    return this.#window.room > 0 && !this.link.isCongested && !this.expiry?.hasPassed;
  }

  welcome(details: Pick<ServerFrameOf<'welcome'>, 'resumed' | 'gap' | 'idempotent'>): void {
    const { heartbeat, maxMessageSize } = this.link.limits;
    const { token, feed, peer } = this.session;
    const { resumed, gap, idempotent } = details;
    this.send({
      t: 'welcome',
      session: String(token),
      resumed,
      gap,
      ...feed.position,
      heartbeat,
      maxMessageSize,
      ...(idempotent?.length && { peer: peer.id, idempotent }),
    });
  }

  take(batch: Batch, address: Address, hasBases: boolean): boolean {
    const { link } = this;
    const window = this.#window;
    // Events of one turn are taken whole, so that only an earlier turn's can put a client behind.
    const takesWholeTurn = !window.adapts || batch.outrunsLog;
    if (!(takesWholeTurn && link.queuedBytes > 0) && !this.hasRoom) return false;
    const parcel = encodeBatch(batch, address, this.#format, hasBases);
    const size = link.sizeOf(parcel);
    // A compressed page overfills the window less than its states would, sent one by one.
    const mayOverfill = takesWholeTurn || (batch.isSnapshotPage && deflates(this.#format));
    if (!mayOverfill && size > window.room) return false;
    // A fixed window also bounds what the client must inflate, so it counts the size before compression.
    window.add(window.adapts ? size : batch.size);
    this.#pack();
    link.queue(parcel);
    if (batch.hasUnreadable) this.session.feed.counters.gaps++;
    this.wake();
    return true;
  }

  entry(entry: Entry, address: Address, inOrder: boolean, list?: Entry): void {
    if (isUnreadable(entry)) this.session.feed.counters.gaps++;
    for (const text of encodeEntry(entry, address, inOrder, this.#format, list)) this.#meter(text);
  }

  notice(notice: Notice): void {
    if (notice.t === 'gap') this.session.feed.counters.gaps++;
    // A peer can ask for these two by subscribing, so they count as what it must read.
    if (notice.t === 'position' || notice.t === 'status') this.send(notice);
    else this.#meter(encodeFrame(notice));
  }

  /** The first probe follows at once, while the link is still empty. */
  expectStates(): void {
    if (this.#window.adapts) return;
    this.#window.startAdapting();
    this.#probeEmptyLink(now());
  }

  send(frame: ServerFrame): void {
    const text = encodeFrame(frame);
    this.#unreadControl = this.link.isCongested ? this.#unreadControl + text.length : 0;
    if (this.#unreadControl > MAX_UNREAD_CONTROL && this.link.isOpen) {
      this.link.terminate();
      const error = failure('OVERLOADED', 'It keeps asking but does not read, and was cut.');
      // The feed may be half-way through a change, which a subscriber of `errors$` must not disturb.
      return microtask(() => this.problem(error));
    }
    this.#write(text);
    this.wake();
  }

  lag(now: number): number {
    // The next flush sends a ping if one is due, so that a later reading covers all that was sent.
    if (this.#window.hasUnprobed) this.wake();
    return Math.max(this.#window.lag(now), this.session.feed.lag(now));
  }

  protected read(data: Buffer): void {
    let frames: readonly unknown[] = [];
    try {
      frames = framesOf(data);
    } catch (error) {
      this.#reject(error as ActorwireError);
    }
    if (frames.length > MAX_BATCH_FRAMES) {
      return this.#reject(
        failure('TOO_LARGE', `A message may hold ${MAX_BATCH_FRAMES} frames at most.`),
      );
    }
    if (frames.length > 1) this.link.charge(frames.length - 1);
    let hasRejected = false;
    for (const unchecked of frames) {
      if (this.session.connection !== this) return;
      let frame;
      try {
        frame = readFrame(CLIENT_FRAMES, unchecked);
      } catch (error) {
        // One report covers a whole message, or a small message could cost thousands.
        if (!hasRejected) this.#reject(error as ActorwireError);
        hasRejected = true;
      }
      if (frame) this.#handle(frame, frames.length === 1 ? data.length : undefined);
    }
    // The first answer of a turn leaves at once. Later ones wait, so that they share a write.
    const hasAnswer = this.session.usedRequests?.replies.next !== undefined;
    if (!hasAnswer || this.#flushedEarly || this.scheduler.hasPending) return;
    this.flush(now());
    this.#flushedEarly = true;
  }

  override closed(code: number): void {
    this.#cancelAnswerTimer?.();
    super.closed(code);
  }

  protected ping(): void {
    const { feed } = this.session;
    // A client whose streams are quiet would otherwise resume from long ago.
    if (feed.isLive) this.send({ t: 'at', seq: feed.position.seq });
    this.send({ t: 'ping' });
  }

  protected fill(now: number): boolean {
    const { feed, usedRequests } = this.session;
    this.#flushedEarly = false;
    if (usedRequests?.replies.next && this.scheduler.hasPending) feed.skipDistribution();
    if (!feed.isIdle) feed.pump(now);
    this.#probe(now);
    const isAnswered = this.#sendAnswers(now);
    this.#pack();
    return feed.isIdle && isAnswered;
  }

  protected mayResumeAfter(code: number): boolean {
    return code !== CLOSE_NORMAL;
  }

  #write(frame: string): void {
    (this.#frames ??= []).push(frame);
  }

  /** Writes a frame that counts against the send window. */
  #meter(frame: string): void {
    this.#window.add(frame.length);
    this.#write(frame);
  }

  #pack(): void {
    if (this.#frames) this.link.queue(packFrames(this.#frames));
    this.#frames = undefined;
  }

  #probe(now: number): void {
    const n = this.#window.probe(now, this.session.feed.clientCount);
    if (n !== undefined) this.#write(encodeFrame({ t: 'ping', n }));
  }

  /** A client reads only whole messages, so this ping shares none with the data that follows it. */
  #probeEmptyLink(now: number): void {
    this.#probe(now);
    this.#pack();
    this.wake();
  }

  /** Gives false if some answer or acknowledgement must wait. */
  #sendAnswers(now: number): boolean {
    const { usedCommands, usedRequests } = this.session;
    const replies = usedRequests?.replies;
    if (replies?.next) {
      if (this.link.isCongested) return false;
      for (let reply; (reply = replies.next) && this.#hasPassed(reply.hold, now);) {
        this.#write(encodeReply(reply));
        replies.markSent();
      }
      if (replies.wantsProbe()) this.#write(encodeFrame({ t: 'ping' }));
    }
    const id = usedCommands?.settled ?? 0;
    if (id > this.#acknowledgedCommand) {
      // An acknowledgement covers refused commands too, so it must not overtake their errors.
      if (this.link.isCongested || replies?.hasUnsentRefusal) return false;
      this.#acknowledgedCommand = id;
      this.#write(encodeFrame({ t: 'ack', id }));
    }
    return !replies?.next;
  }

  /** Whether the broadcasts before an answer have been sent, or the client is too slow to wait for. */
  #hasPassed(hold: Hold | undefined, now: number): boolean {
    if (!hold || now === Infinity) return true;
    const { barrier, statesUntil } = hold;
    const { feed } = this.session;
    if (barrier.flushed) return false;
    const usual = barrier.time + MAX_LAG;
    if (now < usual && !feed.hasSent(barrier.seq)) return this.#waitUntil(usual, now);
    const lacksStates = now < statesUntil && !feed.hasSentStates(barrier.seq, barrier.sourceSeq);
    return !lacksStates || this.#waitUntil(statesUntil, now);
  }

  #waitUntil(due: number, now: number): false {
    if (due >= this.#answerDue) return false;
    this.#cancelAnswerTimer?.();
    this.#answerDue = due;
    this.#cancelAnswerTimer = startTimer(due - now, () => {
      this.#answerDue = Infinity;
      this.wake();
    });
    return false;
  }

  #handle(frame: ClientFrame, size: number | undefined): void {
    const { session } = this;
    // Acknowledgements still count while closing, since they let the last messages out.
    if (frame.t === 'ack') return session.usedRequests?.replies.acknowledge(frame.replies);
    if (frame.t === 'pong') return this.#onPong(frame.n);
    if (!this.isListening) return;
    switch (frame.t) {
      case 'request':
        return session.requests.start(frame);
      case 'send':
        try {
          return session.commands.accept(frame.d, size, frame.id);
        } catch (error) {
          return session.requests.refuse(frame.id, error as ActorwireError);
        }
      case 'cancel':
        return session.usedRequests?.cancel(frame.id);
      case 'subscribe':
        return session.watches.subscribe(frame);
      case 'unsubscribe':
        return session.watches.unsubscribe(frame);
      case 'ping':
        return this.send({ t: 'pong' });
      case 'behind':
        this.#window.shrink();
        return this.wake();
      case 'auth':
        return void this.#onToken(frame.token);
      case 'bye':
        this.#sendAnswers(Infinity);
        this.#pack();
        return this.close(CLOSE_NORMAL, '', false);
      case 'hello':
      case 'part':
    }
  }

  #onPong(n: number | undefined): void {
    if (n === undefined) return;
    const time = now();
    this.#window.acknowledge(n, time);
    if (this.#window.wantsEmptyProbe) this.#probeEmptyLink(time);
    if (this.#frames || !this.session.feed.isIdle) this.wake();
  }

  async #onToken(token: string | undefined): Promise<void> {
    const renew = this.#renew;
    if (!renew) return;
    this.#renew = undefined;
    const verdict = await renew(token);
    if (!this.isListening) return;
    if (verdict instanceof Denial) {
      this.problem(verdict.error);
      if (verdict.closeCode === CLOSE_DENIED) this.close(CLOSE_DENIED, verdict.reason, false);
    } else {
      this.expiry?.set(verdict.expiresAt);
      await this.session.renew(verdict);
    }
    this.#renew = renew;
  }

  #reject(error: ActorwireError): void {
    this.send({ t: 'problem', error: { code: error.code, message: error.message } });
    this.problem(error);
  }
}
