import { CLIENT_FRAMES, type ClientFrame } from '../../channel/client-frames.js';
import { framesOf, readFrame } from '../../channel/frame-reader.js';
import { parseJson } from '../../channel/json.js';
import { CLOSE_DENIED, CLOSE_NORMAL, MAX_BATCH_FRAMES } from '../../channel/protocol.js';
import type { ServerFrame } from '../../channel/server-frames.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import type { Run } from '../feed/audience.js';
import { sizeOf, type Entry } from '../feed/entry.js';
import type { Notice } from '../feed/seat.js';
import { SendWindow } from '../feed/send-window.js';
import type { Socket } from '../../transport/socket.js';
import { Denial } from './access.js';
import { entryFrame } from './entry-frames.js';
import { Link } from './link.js';
import type { Renewal } from './renewal.js';
import type { Session } from './session.js';
import { V1Writer } from './v1-writer.js';

// Small frames are sent even to a congested socket, but a client that asks for many must read them.
const MAX_UNREAD_CONTROL = 2 ** 20;

/** A connection that speaks actorwire.v1. */
export class V1Link extends Link {
  readonly #writer: V1Writer;
  readonly #window: SendWindow;
  readonly #isKeyed: boolean;
  readonly #renewal: Renewal | undefined;
  #acknowledgedCommand = 0;
  #unreadControl = 0;

  constructor(
    wire: Socket,
    session: Session,
    expiresAt: number,
    renewal: Renewal | undefined,
    readsMsgs: boolean,
  ) {
    super(wire, session, expiresAt);
    this.#isKeyed = session.host.node.journal.isKeyed;
    this.#writer = new V1Writer(wire, readsMsgs);
    this.#window = new SendWindow(this.#isKeyed);
    this.#renewal = renewal;
  }

  get hasRoom(): boolean {
    return this.#window.room > 0 && !this.wire.isCongested;
  }

  take(run: Run): boolean {
    // Events of one turn are taken whole, so that only an earlier turn's can put a client behind.
    const isTaking = !this.#isKeyed && this.wire.queuedBytes > 0;
    const fits = this.#window.room >= (this.#isKeyed ? run.size : 1) && !this.wire.isCongested;
    if (!fits && !isTaking) return false;
    this.#window.add(run.size);
    this.#writer.run(run);
    this.wake();
    return true;
  }

  entry(entry: Entry, inOrder: boolean): void {
    this.#window.add(sizeOf(entry));
    this.#writer.frame(entryFrame(entry, inOrder));
  }

  notice(notice: Notice): void {
    const text = JSON.stringify(notice);
    this.#window.add(text.length);
    this.#writer.frame(text);
  }

  send(frame: ServerFrame): void {
    const text = JSON.stringify(frame);
    this.#unreadControl = this.wire.isCongested ? this.#unreadControl + text.length : 0;
    if (this.#unreadControl > MAX_UNREAD_CONTROL && this.wire.isOpen) {
      this.wire.terminate();
      return this.problem(failure('OVERLOADED', 'It keeps asking but does not read, and was cut.'));
    }
    this.#writer.frame(text);
    this.wake();
  }

  /** Sends the welcome. The first probe follows it, while the link is still empty. */
  welcome(resumed: boolean, gap: string | undefined): void {
    const { heartbeat, maxMessageSize } = this.wire.limits;
    const session = String(this.session.ticket);
    this.send({
      t: 'welcome',
      session,
      resumed,
      gap,
      ...this.session.feed.position,
      heartbeat,
      maxMessageSize,
    });
    this.#probe(performance.now());
  }

  heartbeat(): void {
    const { feed } = this.session;
    // A client whose topics are quiet would otherwise resume from long ago.
    if (feed.isLive) this.send({ t: 'at', seq: feed.position.seq });
    this.send({ t: 'ping' });
  }

  message(data: Buffer): void {
    let frames: readonly unknown[] = [];
    try {
      frames = framesOf(parseJson(data));
    } catch (error) {
      this.#reject(error as ActorwireError);
    }
    if (frames.length > MAX_BATCH_FRAMES) {
      return this.#reject(
        failure('TOO_LARGE', `A message may hold ${MAX_BATCH_FRAMES} frames at most.`),
      );
    }
    if (frames.length > 1) this.wire.charge(frames.length - 1);
    let hasRejected = false;
    for (const unchecked of frames) {
      if (this.session.link !== this) return;
      let frame;
      try {
        frame = readFrame(CLIENT_FRAMES, unchecked);
      } catch (error) {
        // One report for a batch, or a small message could cost thousands.
        if (!hasRejected) this.#reject(error as ActorwireError);
        hasRejected = true;
      }
      if (frame) this.#handle(frame, frames.length === 1 ? data.length : undefined);
    }
    if (this.session.usedRequests?.replies.hasUnsent) this.flushEarly();
  }

  protected fill(now: number): boolean {
    const { feed, usedMemberships, usedRequests } = this.session;
    if (usedRequests?.replies.hasUnsent) feed.hurry();
    if (!feed.isLive && !usedMemberships?.isRestoring) feed.pump(now);
    this.#probe(now);
    // Answers follow the feed, so that a client sees what its request changed before the answer.
    const isAnswered = this.#sendAnswers();
    this.#writer.seal();
    return feed.isLive && isAnswered;
  }

  protected mayResumeAfter(code: number): boolean {
    return code !== CLOSE_NORMAL;
  }

  #probe(now: number): void {
    const n = this.#window.probe(now, this.session.host.node.journal.everyone.members.size);
    if (n !== undefined) this.#writer.frame(`{"t":"ping","n":${n}}`);
  }

  #sendAnswers(): boolean {
    const { usedCommands, usedRequests } = this.session;
    const replies = usedRequests?.replies;
    if (replies?.hasUnsent) {
      if (this.wire.isCongested) return false;
      for (let text; (text = replies.takeUnsent());) this.#writer.frame(text);
      if (replies.wantsProbe()) this.#writer.frame('{"t":"ping"}');
    }
    // An acknowledgement covers refused commands too, so it must not overtake their errors.
    const id = usedCommands?.settled ?? 0;
    if (id <= this.#acknowledgedCommand) return true;
    if (this.wire.isCongested) return false;
    this.#acknowledgedCommand = id;
    this.#writer.frame(`{"t":"ack","id":${id}}`);
    return true;
  }

  #handle(frame: ClientFrame, size: number | undefined): void {
    const { session } = this;
    // Acknowledgements still count while closing, since they let the last messages out.
    if (frame.t === 'ack') return session.usedRequests?.replies.acknowledge(frame.replies);
    if (frame.t === 'pong') return this.#onPong(frame.n);
    if (!this.isListening) return;
    switch (frame.t) {
      case 'behind':
        this.#window.startOver();
        return this.wake();
      case 'request':
        return session.requests.start(frame.id, frame.name, frame.d);
      case 'send':
        try {
          return session.commands.accept(frame.d, size, frame.id);
        } catch (error) {
          return session.requests.refuse(frame.id, error as ActorwireError);
        }
      case 'cancel':
        return session.usedRequests?.cancel(frame.id);
      case 'subscribe':
        return session.memberships.subscribe(frame.topic, frame.id);
      case 'unsubscribe':
        return session.usedMemberships?.unsubscribe(frame.topic);
      case 'auth':
        return void this.#renew(frame.token);
      case 'bye':
        this.#sendAnswers();
        this.#writer.seal();
        return this.close(CLOSE_NORMAL, '', false);
      case 'hello':
    }
  }

  #onPong(n: number | undefined): void {
    if (n === undefined) return;
    this.#window.acknowledge(n, performance.now());
    if (!this.session.feed.isLive) this.wake();
  }

  async #renew(token: string | undefined): Promise<void> {
    const verdict = await this.#renewal?.check(token);
    if (!verdict || !this.isListening) return;
    if (verdict instanceof Denial) {
      this.problem(verdict.error);
      if (!verdict.isTemporary) this.close(CLOSE_DENIED, verdict.reason, false);
      return;
    }
    this.session.peer.identity = verdict.identity;
    this.lease?.extend(verdict.expiresAt);
  }

  #reject(error: ActorwireError): void {
    this.send({ t: 'problem', error: { code: error.code, message: error.message } });
    this.problem(error);
  }
}
