import type { Hello } from '../../channel/client-frames.js';
import { CLOSE_DISMISSED, CLOSE_TRY_LATER } from '../../channel/protocol.js';
import { Deadlines } from '../../core/deadlines.js';
import type { ChannelNode } from '../channel-node.js';
import type { StatusWsOptions } from '../options.js';
import type { Peer } from '../peer.js';
import type { Grant } from './access.js';
import { handlersOf, type Handler } from './handlers.js';
import { Parking } from './parking.js';
import type { RequestCall } from './request-call.js';
import { Session, type SessionHost } from './session.js';
import { Ticket } from './ticket.js';

const MAX_DISMISSALS = 20_000;

/** The session for a client that has said hello. */
export interface Admission {
  readonly session: Session;
  /** It is the session that the client had, which knows what has run. */
  readonly resumed: boolean;
  /** Where the client stands, if this is a new session that carries on from another. */
  readonly since?: number;
  /** The client has missed something. */
  readonly gap?: 'restart' | 'expired' | undefined;
}

/** A hello that gets no session. */
export interface Rejection {
  readonly code: number;
  readonly reason: string;
}

/** The sessions of one node, connected or waiting for their client to come back. */
export class Sessions implements SessionHost {
  readonly handlers: ReadonlyMap<string, Handler>;
  readonly requestDeadlines: Deadlines<RequestCall>;
  readonly allowTopic: SessionHost['allowTopic'];
  readonly #byPeerId = new Map<string, Session>();
  readonly parking: Parking;
  /** The reasons by peer id, for clients that were away or missed the close frame. The oldest first. */
  readonly #dismissals = new Map<string, string>();
  #attempts = 0;

  constructor(
    readonly node: ChannelNode,
    options: StatusWsOptions,
    readonly handshakeTimeout: number,
  ) {
    this.handlers = handlersOf(node.contract, options.requests);
    this.allowTopic = options.allowTopic ?? ((): boolean => true);
    this.requestDeadlines = new Deadlines(node.limits.requestTimeout, (call) => call.timeOut());
    this.parking = new Parking(node.limits);
  }

  get all(): Session[] {
    return [...this.#byPeerId.values()];
  }

  open({ identity, key }: Grant, protocol: Peer['protocol']): Session {
    return this.#add(new Session(this, Ticket.issue(key), identity, protocol));
  }

  /** Numbers the handshakes in the order that they began. */
  nextAttempt(): number {
    return ++this.#attempts;
  }

  admit(grant: Grant, resume: Hello['resume'], attempt: number): Admission | Rejection {
    const ticket = resume && Ticket.read(resume.session, grant.key);
    if (!resume || !ticket) {
      const session = this.open(grant, 'actorwire.v1');
      return { session, resumed: false, gap: resume && 'expired' };
    }
    const known = this.#byPeerId.get(ticket.peerId);
    // An attempt that the client gave up may get through `authenticate` after the one that followed it.
    if (known && known.attempt > attempt) {
      return { code: CLOSE_TRY_LATER, reason: 'A newer connection has this session.' };
    }
    known?.supersede();
    const dismissal = this.#dismissals.get(ticket.peerId);
    if (dismissal !== undefined) return { code: CLOSE_DISMISSED, reason: dismissal };
    if (known?.ticket.nonce === ticket.nonce && !known.isOver) {
      known.peer.identity = grant.identity;
      known.feed.rewind(resume);
      known.usedRequests?.replies.rewind(resume.replies);
      known.usedRequests?.keepOnly(resume.requests);
      return { session: known, resumed: true };
    }
    // The client has had another session since, so this one cannot say what has run.
    known?.end();
    return this.#carryOn(ticket.reissue(), grant, resume);
  }

  noteDismissal({ peer }: Session, reason: string): void {
    const dismissals = this.#dismissals.set(peer.id, reason);
    if (dismissals.size > MAX_DISMISSALS)
      dismissals.delete(dismissals.keys().next().value as string);
  }

  remove(session: Session): void {
    this.parking.remove(session);
    this.#byPeerId.delete(session.peer.id);
  }

  /** A new session for a client whose own was on another node, or has ended. */
  #carryOn(ticket: Ticket, { identity }: Grant, resume: NonNullable<Hello['resume']>): Admission {
    const { journal } = this.node;
    const since = resume.epoch === journal.epoch ? resume.seq : undefined;
    const session = this.#add(new Session(this, ticket, identity, 'actorwire.v1', since));
    const { feed } = session;
    if (since === undefined) {
      feed.elsewhere = { epoch: resume.epoch, seq: resume.seq };
      return { session, resumed: false, gap: 'restart' };
    }
    feed.rewind(resume);
    // Missed events show as the feed is read, but a lost state of this peer's own would not.
    if (journal.isKeyed) journal.recallStates(ticket.peerId);
    const gap = journal.isKeyed && feed.mayHaveLostDirectSends ? 'expired' : undefined;
    return { session, resumed: false, since, gap };
  }

  #add(session: Session): Session {
    this.#byPeerId.set(session.peer.id, session);
    return session;
  }
}
