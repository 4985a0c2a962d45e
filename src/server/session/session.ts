import { isDeepStrictEqual } from 'node:util';
import type { Hello } from '../../channel/client-frames.js';
import { CLOSE_DISMISSED, CLOSE_TRY_LATER } from '../../channel/protocol.js';
import type { ServerFrame } from '../../channel/server-frames.js';
import { ActorwireError, type Report } from '../../core/errors.js';
import type { ExposedError } from '../../core/exposure.js';
import { checkOption } from '../../core/options.js';
import type { Recipients } from '../feed/entry.js';
import type { Feed } from '../feed/feed.js';
import type { FeedOutput } from '../feed/subscription.js';
import type { Peer, PeerEvent } from '../peer.js';
import type { PresenceChange } from '../presence.js';
import type { PeerStats } from '../stats.js';
import type { Grant } from './access.js';
import { Commands, type CommandServices } from './commands.js';
import type { Detached } from './detached-sessions.js';
import { Requests, type RequestOwner, type RequestServices } from './requests.js';
import type { ResumeToken } from './resume-token.js';
import { Watches, type WatchServices, type WatchOwner } from './watches.js';

export type Resume = NonNullable<Hello['resume']>;

/** A connection, as its session sees it. */
export interface SessionConnection extends FeedOutput {
  readonly transport: PeerStats['transport'];
  /** Sends a frame of actorwire.v1, if the connection speaks that. */
  send(frame: ServerFrame): void;
  /** How far behind the client is, in milliseconds. */
  lag(now: number): number;
  /** Closes once `flushed` has resolved and all that is owed was sent, or at `closeTimeout`. */
  closeGracefully(code: number, reason: string, flushed: Promise<void>): void;
  close(code: number, reason: string, mayResume: boolean): void;
  terminate(): void;
}

/** What all sessions of a server share. */
export interface SessionServices {
  readonly commands: CommandServices;
  readonly requests: RequestServices;
  readonly watches: WatchServices;
  readonly report: Report;
  openFeed(peerId: string): Feed;
  /** Validates a message for one peer. It is published unless the peer or the server has gone. */
  sendTo(peerId: string, message: unknown, isGone: boolean): boolean;
  /** What this node has published and has not got back, and a promise for when it has. */
  unflushed(): { readonly contents: string[]; readonly flushed: Promise<void> };
  changePresence(change: PresenceChange): void;
  emit(event: PeerEvent<Peer>): void;
}

/** What keeps sessions. */
export interface SessionOwner {
  readonly isClosing: boolean;
  readonly detached: Record<'add' | 'remove' | 'weigh', (session: Session) => void>;
  /** The client must be refused with this code and reason if it comes back. */
  noteDismissal(session: Session, code: number, reason: string): void;
  remove(session: Session): void;
}

// A close frame holds no longer a reason than this.
const MAX_REASON_LENGTH = 123;

/** All that the server keeps for one client, across that client's connections. */
export class Session implements RequestOwner, WatchOwner, Detached {
  readonly #services: SessionServices;
  readonly #owner: SessionOwner;
  readonly peer: SessionPeer;
  readonly feed: Feed;
  readonly identityKey: string;
  /** What carries its connection, or carried its last. */
  transport: PeerStats['transport'] = 'websocket';
  #connection: SessionConnection | undefined;
  /** The number of the handshake that it last came by. */
  #attempt: number;
  #isOver = false;
  #hasEnded = false;
  #wasConnected = false;
  // These are built on first use, so that a client that only listens stays small.
  #commands: Commands | undefined;
  #requests: Requests | undefined;
  #watches: Watches | undefined;

  constructor(
    services: SessionServices,
    owner: SessionOwner,
    readonly token: ResumeToken,
    grant: Grant,
    protocol: Peer['protocol'],
    attempt: number,
  ) {
    this.#services = services;
    this.#owner = owner;
    this.#attempt = attempt;
    this.identityKey = grant.key;
    this.peer = new SessionPeer(this, token.peerId, grant.identity, protocol);
    this.feed = services.openFeed(token.peerId);
  }

  get connection(): SessionConnection | undefined {
    return this.#connection;
  }

  /** Nothing more is taken from the client or for it, though what waits may still be sent. */
  get isOver(): boolean {
    return this.#isOver;
  }

  get commands(): Commands {
    return (this.#commands ??= new Commands(this.#services.commands, this));
  }

  get requests(): Requests {
    return (this.#requests ??= new Requests(this.#services.requests, this));
  }

  get watches(): Watches {
    return (this.#watches ??= new Watches(this.#services.watches, this));
  }

  /** The commands, for a caller that must not build them by looking. */
  get usedCommands(): Commands | undefined {
    return this.#commands;
  }

  /** The requests, for a caller that must not build them by looking. */
  get usedRequests(): Requests | undefined {
    return this.#requests;
  }

  get queries(): Watches['queries'] {
    return this.#watches?.queries;
  }

  /** The topics and streams that the peer is present in. */
  get places(): Recipients[] {
    return this.#watches?.places ?? [];
  }

  get replyBytes(): number {
    return this.#requests?.replies.bytes ?? 0;
  }

  /**
   * Gives up the connection that it has, which its client has found dead. Gives false for an attempt
   * that the client gave up, and that got through `authenticate` after the one that followed it.
   */
  yieldTo(attempt: number): boolean {
    if (attempt < this.#attempt) return false;
    this.#attempt = attempt;
    const connection = this.#connection;
    if (!connection) return true;
    this.#disconnect(true);
    connection.terminate();
    if (this.#isOver) this.end();
    return true;
  }

  /** Its own client is back. What was sent after the client's position may be lost, and is sent again. */
  resume(grant: Grant, resume: Resume): void {
    this.peer.identity = grant.identity;
    this.feed.rewind(resume, resume.mainSeq, resume.synced === true);
    this.#requests?.replies.rewind(resume.replies);
    this.#requests?.keepOnly(resume.requests);
  }

  /** Goes on for a client whose own session was on another node, or has ended. Gives its gap, if any. */
  takeOver(resume: Resume): 'restart' | 'expired' | undefined {
    const { epoch, seq, mainSeq, synced } = resume;
    return this.feed.takeOver({ epoch, seq }, mainSeq, synced === true);
  }

  attach(connection: SessionConnection, hello?: Hello, isResumed = false): void {
    this.#owner.detached.remove(this);
    this.#connection = connection;
    this.transport = connection.transport;
    this.feed.attach(connection);
    if (hello && (hello.topics?.length || this.#watches)) {
      this.watches.restore(hello, isResumed);
    }
    // A rule of access may have dismissed the peer.
    if (this.#connection !== connection) return;
    const type = this.#wasConnected ? 'resume' : 'connect';
    this.#wasConnected = true;
    this.announce({}, true);
    this.#emit(type);
  }

  /** The connection is gone, or closing. */
  detach(connection: SessionConnection, mayResume: boolean): void {
    if (connection !== this.#connection) return;
    this.#disconnect(mayResume);
    if (mayResume && !this.#isOver && !this.#owner.isClosing) this.#owner.detached.add(this);
    else this.end();
  }

  /** The client has given a new token, whose rights may differ. */
  renew({ identity }: Grant): Promise<void> {
    const hasChanged = !isDeepStrictEqual(identity, this.peer.identity);
    this.peer.identity = identity;
    if (hasChanged) {
      for (const place of [{}, ...this.places]) this.announce(place, true, true);
    }
    return this.recheck();
  }

  /** A client that is away is checked when it comes back. */
  async recheck(): Promise<void> {
    if (this.#connection) await this.#watches?.recheck();
  }

  /** Sends what was published until now, then closes for good. */
  dismiss(reason: string): void {
    if (this.#isOver) return;
    this.#endForGood(CLOSE_DISMISSED, reason);
    if (!this.#connection) return this.end();
    const { contents, flushed } = this.#services.unflushed();
    this.feed.endAfter(contents);
    this.#connection.closeGracefully(CLOSE_DISMISSED, reason, flushed);
  }

  /** Closes for good at once, without sending what waits. */
  refuse(code: number, reason: string): void {
    this.#endForGood(code, reason);
    if (this.#connection) this.#connection.close(code, reason, false);
    else this.end();
  }

  /** The client may start another session. */
  expel(error: ActorwireError): void {
    this.report(error);
    this.#connection?.close(CLOSE_TRY_LATER, error.message, false);
  }

  /** Only for a session that has no connection. */
  end(): void {
    if (this.#hasEnded) return;
    this.#isOver = this.#hasEnded = true;
    this.#owner.remove(this);
    this.#requests?.keepOnly([]);
    this.feed.close();
    this.#emit('end');
  }

  wake(): void {
    if (this.#connection) this.#connection.wake();
    else this.#owner.detached.weigh(this);
  }

  send(frame: ServerFrame): void {
    this.#connection?.send(frame);
  }

  /** Publishes a message for this peer alone. */
  sendDirect(message: unknown): boolean {
    return this.#services.sendTo(this.peer.id, message, this.#isOver);
  }

  announce({ stream, topic }: Recipients, isPresent: boolean, isRenewal = false): void {
    const { id, identity } = this.peer;
    this.#services.changePresence({ stream, topic, id, identity, isPresent, isRenewal });
  }

  /** A peer's id is derived from its identity and its secret, so no one can name another's request. */
  requestIdOf(id: number, isRepeatable: boolean): string {
    return isRepeatable ? `${this.peer.id}.${id}` : `${this.peer.id}.${this.token.nonce}.${id}`;
  }

  describeHidden(): ExposedError {
    return { code: 'REMOTE', message: 'The server failed to answer. Its errors$ has the cause.' };
  }

  report(error: ActorwireError, request?: string): void {
    this.#services.report(errorOfPeer(error, this.peer.id, request));
  }

  #endForGood(code: number, reason: string): void {
    this.#isOver = true;
    this.#owner.noteDismissal(this, code, reason);
    this.#requests?.abortAll();
  }

  #disconnect(mayResume: boolean): void {
    this.#connection = undefined;
    this.feed.detach();
    this.#watches?.suspend(mayResume);
    if (!this.#wasConnected) return;
    this.announce({}, false);
    this.#emit('disconnect');
  }

  #emit(type: PeerEvent<Peer>['type']): void {
    if (this.#wasConnected) this.#services.emit({ type, peer: this.peer });
  }
}

/** A copy of an error for `errors$`, which names the peer and the request that it concerns. */
export function errorOfPeer(
  { code, message, cause, issues }: ActorwireError,
  peerId: string,
  request: string | undefined,
): ActorwireError {
  const details = { expose: false, ...(cause !== undefined && { cause }), issues };
  const error = new ActorwireError(code, message, details);
  return Object.assign(error, { peerId }, request && { request });
}

/** The face of a session that applications see. */
class SessionPeer implements Peer {
  readonly #session: Session;

  constructor(
    session: Session,
    readonly id: string,
    public identity: unknown,
    readonly protocol: Peer['protocol'],
  ) {
    this.#session = session;
  }

  get isConnected(): boolean {
    return this.#session.connection !== undefined;
  }

  send(message: unknown): boolean {
    return this.#session.sendDirect(message);
  }

  close(reason = 'The server dismissed this client.'): void {
    checkOption('The reason', reason, typeof reason === 'string', 'a string');
    this.#session.dismiss(reason.slice(0, MAX_REASON_LENGTH));
  }
}
