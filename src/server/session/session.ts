import { CLOSE_DISMISSED, CLOSE_TRY_LATER } from '../../channel/protocol.js';
import type { Deadlines } from '../../core/deadlines.js';
import { ActorwireError } from '../../core/errors.js';
import type { ChannelNode } from '../channel-node.js';
import { Feed } from '../feed/feed.js';
import type { Peer, PeerEvent } from '../peer.js';
import { Commands } from './commands.js';
import type { Handler } from './handlers.js';
import type { Link } from './link.js';
import { Memberships } from './memberships.js';
import type { Parking } from './parking.js';
import type { RequestCall } from './request-call.js';
import { Requests } from './requests.js';
import { SessionPeer } from './session-peer.js';
import type { Ticket } from './ticket.js';

/** What keeps sessions. */
export interface SessionHost {
  readonly node: ChannelNode;
  readonly handlers: ReadonlyMap<string, Handler>;
  readonly requestDeadlines: Deadlines<RequestCall>;
  readonly allowTopic: (topic: string, peer: Peer) => boolean | PromiseLike<boolean>;
  readonly handshakeTimeout: number;
  readonly parking: Parking;
  noteDismissal(session: Session, reason: string): void;
  remove(session: Session): void;
}

/** All that the server keeps for one client, across that client's connections. */
export class Session {
  readonly peer: SessionPeer;
  readonly feed: Feed;
  link: Link | undefined;
  /** The number of the handshake that it last came by. */
  attempt = 0;
  /** Nothing more is taken from the client or for it, though what waits may still be sent. */
  isOver = false;
  #hasEnded = false;
  #wasConnected = false;
  // Built on first use, so that a client that only listens stays small.
  #commands: Commands | undefined;
  #requests: Requests | undefined;
  #memberships: Memberships | undefined;

  constructor(
    readonly host: SessionHost,
    readonly ticket: Ticket,
    identity: unknown,
    protocol: Peer['protocol'],
    since?: number,
  ) {
    this.peer = new SessionPeer(this, ticket.peerId, identity, protocol);
    this.feed = new Feed(host.node.journal, ticket.peerId, since);
  }

  get commands(): Commands {
    return (this.#commands ??= new Commands(this));
  }

  get requests(): Requests {
    return (this.#requests ??= new Requests(this));
  }

  get memberships(): Memberships {
    return (this.#memberships ??= new Memberships(this));
  }

  /** The parts that exist, for those who must not build them by looking. */
  get usedCommands(): Commands | undefined {
    return this.#commands;
  }

  get usedRequests(): Requests | undefined {
    return this.#requests;
  }

  get usedMemberships(): Memberships | undefined {
    return this.#memberships;
  }

  /** Gives up the connection that it has, which a client that comes back has found dead. */
  supersede(): void {
    const { link } = this;
    if (!link) return;
    this.#disconnect();
    link.wire.terminate();
  }

  /** @param prepare - Runs once the link can send, and before the application hears of it. */
  attach(link: Link, prepare?: () => void): void {
    this.host.parking.remove(this);
    this.link = link;
    this.feed.attach(link);
    prepare?.();
    const type = this.#wasConnected ? 'resume' : 'connect';
    this.#wasConnected = true;
    this.announce(undefined, true);
    this.#emit(type);
  }

  /** `link` is gone, or closing. */
  detach(link: Link, mayResume: boolean): void {
    if (link !== this.link) return;
    this.#disconnect();
    if (mayResume && !this.isOver && !this.host.node.isClosing) this.host.parking.add(this);
    else this.end();
  }

  dismiss(reason: string): void {
    if (this.isOver) return;
    this.isOver = true;
    this.host.noteDismissal(this, reason);
    this.usedRequests?.abortAll();
    if (this.link) this.link.finish(CLOSE_DISMISSED, reason, this.host.node.backplane.flushed());
    else this.end();
  }

  /** Ends a session whose client makes the server keep too much. It may start another. */
  expel(): void {
    const error = new ActorwireError('OVERLOADED', 'Too many refusals are unacknowledged.');
    this.report(error);
    this.link?.close(CLOSE_TRY_LATER, error.message, false);
  }

  /** Only for a session that has no link. */
  end(): void {
    if (this.#hasEnded) return;
    this.isOver = this.#hasEnded = true;
    this.host.remove(this);
    this.usedRequests?.keepOnly([]);
    this.feed.close();
    this.#emit('end');
  }

  /** There is something to send. */
  wake(): void {
    if (this.link) this.link.wake();
    else this.host.parking.weigh(this);
  }

  announce(topic: string | undefined, isPresent: boolean): void {
    const { id, identity } = this.peer;
    this.host.node.changePresence({ topic, id, identity, isPresent });
  }

  report({ code, message, cause, issues }: ActorwireError): void {
    const details = { expose: false, ...(cause !== undefined && { cause }), issues };
    const error = new ActorwireError(code, message, details);
    this.host.node.errors.report(Object.assign(error, { peerId: this.peer.id }));
  }

  #disconnect(): void {
    this.link = undefined;
    this.feed.detach();
    this.usedMemberships?.suspend();
    this.announce(undefined, false);
    this.#emit('disconnect');
  }

  #emit(type: PeerEvent<Peer>['type']): void {
    this.host.node.peerEvents.next({ type, peer: this.peer });
  }
}
