import type { ClientFrame } from '../channel/client-frames.js';
import { framesOf, readFrame } from '../channel/frame-reader.js';
import { parseJson } from '../channel/json.js';
import { batchFrames, SUBPROTOCOL } from '../channel/protocol.js';
import { SERVER_FRAMES, type ServerFrame } from '../channel/server-frames.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { microtask } from '../core/event-loop.js';
import { deliver, type ClientParts } from './client-parts.js';
import type { Dialect } from './connection.js';
import type { Mirror } from './mirror.js';
import type { ConnectOptions } from './options.js';
import { foreignServer, remoteError } from './refusals.js';
import type { ClientSocket } from './socket.js';
import { StrangerCheck } from './stranger-check.js';
import { Topics } from './topics.js';

type Frame<Type> = Extract<ServerFrame, { t: Type }>;

/** One socket's progress through the handshake, and the frames that wait for it. */
interface Link {
  readonly socket: ClientSocket;
  /** The last step of the handshake that was taken. */
  stage: 'open' | 'greeting' | 'hello' | 'welcome';
  frames: string[];
  batchLength: number;
  spoke: boolean;
  usualDelay: number;
}

const MAX_BATCH_LENGTH = 16_384;
const EARLY_FLUSH = 32;
const MAX_DELAY_RISE = 100;

/** The client's side of actorwire.v1. */
export class V1Dialect implements Dialect {
  readonly protocols = [SUBPROTOCOL];
  readonly topics: Topics<unknown>;
  readonly #parts: ClientParts;
  readonly #token: ConnectOptions['token'];
  readonly #strangerCheck: StrangerCheck;
  /** The mirrors that the batch being read has changed. */
  readonly #touched = new Set<Mirror<unknown>>();
  #link: Link | undefined;
  #isLeaving = false;
  // Where to resume from.
  #session: string | undefined;
  #epoch = '';
  #seq = 0;
  #replies = 0;
  #acknowledgedReplies = 0;

  constructor(parts: ClientParts, token: ConnectOptions['token']) {
    this.#parts = parts;
    this.#token = token;
    this.#strangerCheck = new StrangerCheck(parts.connection);
    this.topics = new Topics(parts.report, (frame) => this.post(frame));
  }

  /** What is posted before the hello is dropped, since the hello says it all again. */
  post(frame: ClientFrame): void {
    const stage = this.#link?.stage;
    if (stage === 'hello' || stage === 'welcome') this.#queue(JSON.stringify(frame));
  }

  socketOpened(socket: ClientSocket): void {
    this.#link = {
      socket,
      stage: 'open',
      frames: [],
      batchLength: 0,
      spoke: false,
      usualDelay: Infinity,
    };
    this.#strangerCheck.socketOpened();
  }

  socketLost(unexplained: boolean): void {
    this.#link = undefined;
    this.#strangerCheck.socketLost(unexplained);
  }

  sayGoodbye(): void {
    this.#isLeaving = true;
    this.#leaveIfDone();
  }

  received(data: unknown): void {
    const link = this.#link as Link;
    const fail = (error: unknown): void => {
      if (link.stage === 'open') this.#parts.connection.refuse(foreignServer());
      else this.#parts.report(error as ActorwireError);
    };
    let frames: readonly unknown[] = [];
    try {
      frames = framesOf(parseJson(data as string));
    } catch (error) {
      fail(error);
    }
    for (const unchecked of frames) {
      if (link !== this.#link) break;
      try {
        const frame = readFrame(SERVER_FRAMES, unchecked);
        if (link.stage === 'open') this.#expectGreeting(link, frame);
        else if (frame) this.#handle(link, frame);
      } catch (error) {
        fail(error);
      }
    }
    for (const mirror of this.#touched) mirror.settle();
    this.#touched.clear();
  }

  #expectGreeting(link: Link, frame: ServerFrame | undefined): void {
    if (frame?.t !== 'greeting' || frame.protocol !== SUBPROTOCOL) throw foreignServer();
    link.stage = 'greeting';
    this.#strangerCheck.greeted();
    this.#withToken(
      link,
      (token) => this.#introduce(link, token),
      (error) => this.#parts.connection.drop(error),
    );
  }

  #withToken(
    link: Link,
    use: (token: string | undefined) => void,
    fail: (error: ActorwireError) => void,
  ): void {
    Promise.resolve()
      .then(this.#token)
      .then(
        (token) => link === this.#link && use(token),
        (cause: unknown) =>
          link === this.#link && fail(failure('FAILED', 'The token function threw.', cause)),
      );
  }

  #introduce(link: Link, token: string | undefined): void {
    const session = this.#session;
    const resume = session && {
      session,
      epoch: this.#epoch,
      seq: this.#seq,
      synced: this.#parts.main.synced,
      replies: (this.#acknowledgedReplies = this.#replies),
      requests: this.#parts.outbox.requestIds,
    };
    link.socket.send(
      JSON.stringify({ t: 'hello', token, msgs: true, topics: this.topics.wanted, resume }),
    );
    link.stage = 'hello';
  }

  #handle(link: Link, frame: ServerFrame): void {
    const { connection, outbox, report } = this.#parts;
    switch (frame.t) {
      case 'msg':
        return this.#onMessages(link, frame, [frame.d]);
      case 'msgs':
        return this.#onMessages(link, frame, frame.d);
      case 'next':
      case 'last':
      case 'end':
      case 'error':
        return this.#onReply(frame);
      case 'ack':
        connection.madeProgress();
        outbox.acknowledge(frame.id);
        return this.#leaveIfDone();
      case 'ping':
        if (frame.n === undefined) connection.madeProgress();
        return this.post({ t: 'pong', n: frame.n });
      case 'retire':
        this.#advanceTo(frame.seq);
        return this.#mirrorOf(frame.topic)?.retire(frame.key);
      case 'at':
        return this.#advanceTo(frame.seq);
      case 'gap':
        this.#epoch = frame.epoch ?? this.#epoch;
        this.#seq = frame.seq ?? this.#seq;
        return this.#onGap(frame.reason);
      case 'snapshot':
        return this.#mirrorOf(frame.topic)?.beginSnapshot();
      case 'synced':
        return this.#mirrorOf(frame.topic)?.endSnapshot();
      case 'subscribed':
        return this.topics.decide(frame.topic, frame.id);
      case 'denied':
        return this.topics.decide(frame.topic, frame.id, remoteError(frame.error));
      case 'welcome':
        return link.stage === 'hello' ? this.#onWelcome(link, frame) : undefined;
      case 'renew':
        return this.#withToken(link, (token) => this.post({ t: 'auth', token }), report);
      case 'problem':
        return report(remoteError(frame.error));
      case 'greeting':
    }
  }

  #onWelcome(link: Link, welcome: Frame<'welcome'>): void {
    const { maxMessageSize, resumed } = welcome;
    this.#session = welcome.session;
    this.#epoch = welcome.epoch;
    this.#seq = welcome.seq;
    if (!resumed) this.#replies = this.#acknowledgedReplies = 0;
    link.stage = 'welcome';
    link.batchLength = Math.min(MAX_BATCH_LENGTH, maxMessageSize / 3);
    microtask(this.#flush);
    this.#parts.outbox.connect({ maxMessageSize, transmit: (text) => this.#queue(text) }, resumed);
    // On a slow link the server's pings queue behind its messages, so do not wait for one.
    const beat = (): void => {
      if (!link.spoke) this.post({ t: 'pong' });
      link.spoke = false;
    };
    if (link === this.#link)
      this.#parts.connection.established({ period: welcome.heartbeat, beat });
    if (welcome.gap !== undefined) this.#onGap(welcome.gap);
  }

  #onMessages(link: Link, frame: Frame<'msg' | 'msgs'>, payloads: readonly unknown[]): void {
    this.#advanceTo(frame.seq);
    if (frame.time) this.#checkDelay(link, performance.now() - frame.time);
    for (const data of payloads) {
      // A subscriber may leave the topic at any of them.
      const mirror = this.#mirrorOf(frame.topic);
      if (mirror) deliver(this.#parts, mirror, data);
    }
  }

  #onGap(reason: string): void {
    // A cut may come before the snapshots that follow, and the next hello must then ask for them.
    this.#parts.main.synced = false;
    this.topics.forgetSnapshots();
    this.#parts.reportGap({ reason });
  }

  #onReply(frame: Frame<'next' | 'last' | 'end' | 'error'>): void {
    const { connection, outbox } = this.#parts;
    this.#replies++;
    connection.madeProgress();
    const sink = (frame.t === 'next' ? outbox.get(frame.id) : outbox.remove(frame.id))?.sink;
    if (frame.t === 'error') return sink?.error(remoteError(frame.error));
    if (frame.t !== 'end') void sink?.next(frame.d);
    if (frame.t !== 'next') sink?.complete();
  }

  /** The two clocks differ by an unknown amount, so only a rise in the delay means anything. */
  #checkDelay(link: Link, delay: number): void {
    const isBehind = delay > link.usualDelay + MAX_DELAY_RISE;
    if (isBehind) this.post({ t: 'behind' });
    if (isBehind || delay < link.usualDelay) link.usualDelay = delay;
  }

  #advanceTo(seq: number | undefined): void {
    if (seq === undefined || seq <= this.#seq) return;
    this.#seq = seq;
    this.#parts.connection.madeProgress();
  }

  #mirrorOf(topic: string | undefined): Mirror<unknown> | undefined {
    const mirror = topic === undefined ? this.#parts.main : this.topics.mirrorOf(topic);
    if (mirror) this.#touched.add(mirror);
    return mirror;
  }

  #leaveIfDone(): void {
    if (!this.#isLeaving || this.#parts.outbox.holdsCommands) return;
    this.#isLeaving = false;
    this.post({ t: 'bye' });
  }

  #queue(text: string): void {
    const count = this.#link?.frames.push(text);
    if (count === 1) microtask(this.#flush);
    // The server can work on these while the rest are being made.
    if (count === EARLY_FLUSH) this.#flush();
  }

  readonly #flush = (): void => {
    const link = this.#link;
    if (link?.stage !== 'welcome' || link.frames.length === 0) return;
    const { frames } = link;
    link.frames = [];
    link.spoke = true;
    // Acknowledgements ride along, and cost no write of their own.
    if (this.#replies > this.#acknowledgedReplies) {
      frames.unshift(`{"t":"ack","replies":${(this.#acknowledgedReplies = this.#replies)}}`);
    }
    for (const message of batchFrames(frames, link.batchLength)) link.socket.send(message);
  };
}
