import type { ClientFrame } from '../channel/client-frames.js';
import { batchFrames, framesOf, isLargerThan, readFrame } from '../channel/frames.js';
import { SUBPROTOCOL } from '../channel/protocol.js';
import { SERVER_FRAMES, type ServerFrame, type ServerFrameOf } from '../channel/server-frames.js';
import { microtask, now, startTimer } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import type { ClientConnection, Dialect } from './connection.js';
import { canInflate } from './inflate.js';
import type { Link } from './link.js';
import type { ConnectOptions } from './options.js';
import type { ClientOutbox } from './outbox.js';
import { foreignServer, outcomeUnknown, PLAIN_HINT, remoteError } from './refusals.js';
import type { FeedFrame, ServerAbilities, Subscriptions } from './subscriptions.js';

/** One link's progress through the handshake, and the frames that wait for it. */
interface Attempt {
  readonly link: Link;
  /** The last step of the handshake that was taken. */
  stage: 'open' | 'greeting' | 'hello' | 'welcome';
  hasStreams: boolean;
  frames: string[];
  /** Whether the client has sent anything since the last heartbeat. */
  hasSent: boolean;
  /** The lowest difference seen between this clock and the time stamps of the server's frames. */
  usualDelay: number;
}

const MAX_BATCH_LENGTH = 16_384;
const EARLY_FLUSH = 32;
const MAX_DELAY_RISE = 100;
// The greeting travels with the answer to the upgrade, so even a slow link brings it this soon.
const GREETING_TIME = 3000;
// These codes suggest that a request took no effect, which a second session cannot know of the first.
const REFUSALS = [
  'INVALID',
  'TOO_LARGE',
  'UNAUTHORIZED',
  'UNAVAILABLE',
  'OVERLOADED',
  'MAILBOX_FULL',
];

/** The client's side of actorwire.v1: the handshake, and which part of the client each frame is for. */
export class V1Dialect implements Dialect {
  readonly protocols = [SUBPROTOCOL];
  #attempt: Attempt | undefined;
  #greetingTimer: Cancel | undefined;
  #wasGreeted = false;
  /** A call of `token` that has not answered yet. The next attempt takes its answer if that comes first. */
  #slowToken: Promise<string | undefined> | undefined;
  #maxMessageSize = Infinity;
  #isLeaving = false;
  #session: string | undefined;
  #replies = 0;
  #acknowledgedReplies = 0;

  constructor(
    private readonly connection: ClientConnection,
    private readonly outbox: ClientOutbox,
    private readonly subscriptions: Subscriptions,
    private readonly token: ConnectOptions['token'],
    private readonly hasLists: boolean,
  ) {}

  get hint(): string {
    if (this.#attempt?.stage === 'greeting') return ' The token function had not answered.';
    return this.#wasGreeted ? '' : PLAIN_HINT;
  }

  /** What is posted before the hello is dropped, since the hello says it all again. */
  post(frame: ClientFrame): void {
    const stage = this.#attempt?.stage;
    if (stage === 'hello' || stage === 'welcome') this.#queue(JSON.stringify(frame));
  }

  linkOpened(link: Link): void {
    this.#attempt = {
      link,
      stage: 'open',
      hasStreams: false,
      frames: [],
      hasSent: false,
      usualDelay: Infinity,
    };
    if (this.#wasGreeted) return;
    const message = `The server has sent no greeting yet.${PLAIN_HINT}`;
    const hint = (): void => this.subscriptions.report(failure('TIMEOUT', message));
    this.#greetingTimer = startTimer(GREETING_TIME, hint);
  }

  linkLost(): void {
    this.#greetingTimer?.();
    this.#attempt = undefined;
  }

  sayGoodbye(): void {
    this.#isLeaving = true;
    this.#leaveIfDone();
  }

  received(data: unknown): void {
    const attempt = this.#attempt as Attempt;
    const fail = (error: unknown): void => {
      if (attempt.stage === 'open') this.connection.refuse(foreignServer());
      else this.subscriptions.report(error as ActorwireError);
    };
    let frames: readonly unknown[] = [];
    try {
      frames = framesOf(data as string);
    } catch (error) {
      fail(error);
    }
    for (const unchecked of frames) {
      if (attempt !== this.#attempt) break;
      try {
        const frame = readFrame(SERVER_FRAMES, unchecked);
        if (attempt.stage === 'open') this.#onGreeting(attempt, frame);
        else if (frame) this.#handle(attempt, frame);
      } catch (error) {
        fail(error);
      }
    }
    this.subscriptions.settle();
  }

  #onGreeting(attempt: Attempt, frame: ServerFrame | undefined): void {
    if (frame?.t !== 'greeting' || frame.protocol !== SUBPROTOCOL) throw foreignServer();
    this.#greetingTimer?.();
    this.#wasGreeted = true;
    this.#maxMessageSize = frame.maxMessageSize ?? this.#maxMessageSize;
    attempt.stage = 'greeting';
    attempt.hasStreams = frame.streams === true;
    const earlier = this.#slowToken;
    const token: Promise<string | undefined> = (this.#slowToken = this.#fetchToken().finally(
      () => this.#slowToken === token && (this.#slowToken = undefined),
    ));
    Promise.race([token, earlier ?? token]).then(
      (text) => attempt === this.#attempt && this.#sayHello(attempt, text),
      (error: ActorwireError) => attempt === this.#attempt && this.connection.drop(error),
    );
  }

  async #fetchToken(): Promise<string | undefined> {
    try {
      return await this.token?.call(undefined);
    } catch (cause) {
      throw failure('FAILED', 'The token function threw.', cause);
    }
  }

  #sayHello(attempt: Attempt, token: string | undefined): void {
    const { link, hasStreams } = attempt;
    const { subscriptions } = this;
    const server: ServerAbilities = { hasStreams, maxMessageSize: this.#maxMessageSize };
    const { topics, mainSeq } = subscriptions.describe(server);
    const requests = this.outbox.requestIds;
    const session = this.#session;
    const helloWith = (wanted: unknown[], waiting: number[]): string =>
      JSON.stringify({
        t: 'hello',
        token,
        msgs: true,
        ...(hasStreams && { streams: true, changes: true, deflate: canInflate() }),
        splices: this.hasLists || undefined,
        topics: wanted,
        resume: session && {
          session,
          ...subscriptions.position,
          mainSeq,
          synced: subscriptions.main.mirror.synced,
          replies: (this.#acknowledgedReplies = this.#replies),
          requests: waiting,
        },
      });
    const whole = helloWith(topics, requests);
    attempt.stage = 'hello';
    if (!isLargerThan(whole, server.maxMessageSize)) return link.send(whole);
    if (!hasStreams) {
      link.send(helloWith([], requests));
      return subscriptions.rejoin(topics);
    }
    for (const [field, list] of Object.entries({ topics, requests })) {
      const items = list.map((item) => JSON.stringify(item));
      for (const part of batchFrames(items, this.#batchLength / 2)) {
        link.send(`{"t":"part","${field}":${part.startsWith('[') ? part : `[${part}]`}}`);
      }
    }
    link.send(helloWith([], []));
  }

  #handle(attempt: Attempt, frame: ServerFrame): void {
    const { connection, outbox, subscriptions } = this;
    switch (frame.t) {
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
        if (!attempt.hasStreams) connection.confirmAlive();
        return this.post({ t: 'pong', n: frame.n });
      case 'pong':
        return connection.confirmAlive();
      case 'welcome':
        return attempt.stage === 'hello' ? this.#onWelcome(attempt, frame) : undefined;
      case 'renew':
        return void this.#fetchToken().then(
          (token) => attempt === this.#attempt && this.post({ t: 'auth', token }),
          (error: ActorwireError) => attempt === this.#attempt && subscriptions.report(error),
        );
      case 'problem':
        return subscriptions.report(remoteError(frame.error));
      case 'greeting':
        return;
      default:
        return this.#onFeed(attempt, frame);
    }
  }

  #onWelcome(attempt: Attempt, welcome: ServerFrameOf<'welcome'>): void {
    const { session, epoch, seq, resumed, maxMessageSize, peer, idempotent, gap } = welcome;
    this.#session = session;
    this.#maxMessageSize = maxMessageSize;
    Object.assign(this.subscriptions.position, { epoch, seq });
    if (!resumed) this.#replies = this.#acknowledgedReplies = 0;
    attempt.stage = 'welcome';
    microtask(this.#flush);
    const transmit = (text: string): void => this.#queue(text);
    this.outbox.connect({ maxMessageSize, peer, idempotent, transmit }, resumed);
    if (attempt === this.#attempt) {
      this.connection.established({
        period: welcome.heartbeat,
        // On a slow link the server's pings queue behind its messages, so the client speaks unasked.
        beat: () => {
          if (!attempt.hasSent) this.post({ t: 'pong' });
          attempt.hasSent = false;
        },
        probe: () => {
          this.post({ t: attempt.hasStreams ? 'ping' : 'pong' });
          return attempt.hasStreams;
        },
      });
    }
    if (gap !== undefined) this.subscriptions.onGap(gap);
  }

  #onFeed(attempt: Attempt, frame: FeedFrame): void {
    const { subscriptions } = this;
    const { seq } = subscriptions.position;
    if ('time' in frame && frame.time) this.#checkDelay(attempt, now() - frame.time);
    try {
      subscriptions.handle(frame);
    } catch (cause) {
      // The gap makes the next hello ask for snapshots, which every later change can be applied to.
      subscriptions.onGap('invalid');
      return this.connection.drop(failure('PROTOCOL', 'A change does not fit its state.', cause));
    }
    if (subscriptions.position.seq > seq) this.connection.madeProgress();
  }

  #onReply(frame: ServerFrameOf<'next' | 'last' | 'end' | 'error'>): void {
    const { connection, outbox, subscriptions } = this;
    this.#replies++;
    connection.madeProgress();
    subscriptions.settle(true);
    if (frame.t !== 'next') subscriptions.beforeAnswer?.();
    const item = frame.t === 'next' ? outbox.get(frame.id) : outbox.remove(frame.id);
    if (!item) return;
    // Another session would give the values of a streamed answer a second time.
    item.repeat = undefined;
    if (frame.t === 'error') {
      const error = remoteError(frame.error);
      const isInDoubt = item.wasRepeated && REFUSALS.includes(error.code) && !('data' in error);
      return item.sink.error(isInDoubt ? outcomeUnknown(error) : error);
    }
    if (frame.t !== 'end') void item.sink.next(frame.d);
    if (frame.t !== 'next') item.sink.complete();
  }

  /** The two clocks differ by an unknown amount, so only a rise in the delay means anything. */
  #checkDelay(attempt: Attempt, delay: number): void {
    const isBehind = delay > attempt.usualDelay + MAX_DELAY_RISE;
    if (isBehind) this.post({ t: 'behind' });
    if (isBehind || delay < attempt.usualDelay) attempt.usualDelay = delay;
  }

  #leaveIfDone(): void {
    if (!this.#isLeaving || this.outbox.holdsCommands) return;
    this.#isLeaving = false;
    this.post({ t: 'bye' });
  }

  /** A character takes at most three bytes, so a message of this many always fits. */
  get #batchLength(): number {
    return Math.min(MAX_BATCH_LENGTH, this.#maxMessageSize / 3);
  }

  #queue(text: string): void {
    const count = this.#attempt?.frames.push(text);
    if (count === 1) microtask(this.#flush);
    // The server can work on these while the rest are being made.
    if (count === EARLY_FLUSH) this.#flush();
  }

  readonly #flush = (): void => {
    const attempt = this.#attempt;
    if (attempt?.stage !== 'welcome' || attempt.frames.length === 0) return;
    const { frames } = attempt;
    attempt.frames = [];
    attempt.hasSent = true;
    // An acknowledgement goes in front of other frames, so that it costs no write of its own.
    if (this.#replies > this.#acknowledgedReplies) {
      frames.unshift(`{"t":"ack","replies":${(this.#acknowledgedReplies = this.#replies)}}`);
    }
    for (const message of batchFrames(frames, this.#batchLength)) attempt.link.send(message);
  };
}
