import { CLOSE_DENIED, CLOSE_TRY_LATER } from '../../channel/protocol.js';
import { wallTime } from '../../core/env.js';
import type { AccessChange } from '../backplane.js';
import type { Limits } from '../options.js';
import type { Peer } from '../peer.js';
import type { Grant } from './access.js';
import { DetachedSessions } from './detached-sessions.js';
import { ResumeToken } from './resume-token.js';
import { Session, type Resume, type SessionOwner, type SessionServices } from './session.js';

// This many dismissals are remembered, and as many revocations.
const MAX_REMEMBERED = 20_000;
export const REVOKED: Rejection = { code: CLOSE_DENIED, reason: 'Access was revoked.' };

/** The session for a client that has said hello. */
export interface Admission {
  readonly session: Session;
  /** It is the session that the client had, which knows what has run. */
  readonly resumed: boolean;
  /** The client has missed something. */
  readonly gap?: 'restart' | 'expired' | undefined;
}

/** How a client that gets no session is closed. */
export interface Rejection {
  readonly code: number;
  readonly reason: string;
}

interface Revocation {
  readonly time: number;
  /** The number of the last handshake that had begun. */
  readonly attempt: number;
}

/** The sessions of one node, connected or waiting for their client to come back. */
export class Sessions implements SessionOwner {
  readonly detached: DetachedSessions;
  readonly #byPeerId = new Map<string, Session>();
  /** By peer id, for clients that were away or missed the close frame. */
  readonly #dismissals = new Map<string, Rejection>();
  /** By identity key, for clients whose session was on another node. */
  readonly #revocations = new Map<string, Revocation>();
  #attempts = 0;
  isClosing = false;

  constructor(
    private readonly services: SessionServices,
    limits: Limits,
  ) {
    this.detached = new DetachedSessions(limits);
  }

  get all(): Session[] {
    return [...this.#byPeerId.values()];
  }

  /** Numbers the handshakes in the order that they began. */
  nextAttempt(): number {
    return ++this.#attempts;
  }

  open(
    grant: Grant,
    protocol: Peer['protocol'],
    attempt = 0,
    token = ResumeToken.issue(grant.key),
  ): Session {
    const session = new Session(this.services, this, token, grant, protocol, attempt);
    this.#byPeerId.set(session.peer.id, session);
    return session;
  }

  /** `authenticate` may have read a user's rights before a revocation, and must then be asked again. */
  overtakenByRevoke({ key }: Grant, attempt: number): Rejection | undefined {
    if (attempt > (this.#revocations.get(key)?.attempt ?? -1)) return undefined;
    return { code: CLOSE_TRY_LATER, reason: 'Access changed during the handshake.' };
  }

  admit(grant: Grant, resume: Resume | undefined, attempt: number): Admission | Rejection {
    const token = resume && ResumeToken.read(resume.session, grant.key);
    const known = token && this.#byPeerId.get(token.peerId);
    const overtaken = this.overtakenByRevoke(grant, attempt);
    if (overtaken) return overtaken;
    if (!resume || !token) {
      const session = this.open(grant, 'actorwire.v1', attempt);
      return this.#admitNew(session, resume && 'expired');
    }
    if (known && !known.yieldTo(attempt)) {
      return { code: CLOSE_TRY_LATER, reason: 'A newer connection has this session.' };
    }
    const dismissal = this.#dismissals.get(token.peerId);
    if (dismissal) return dismissal;
    if (known?.token.nonce === token.nonce && !known.isOver) {
      known.resume(grant, resume);
      return { session: known, resumed: true };
    }
    // The client has had another session since, so this one cannot say what has run.
    known?.end();
    if (token.issuedAt < (this.#revocations.get(grant.key)?.time ?? 0)) return REVOKED;
    const session = this.open(grant, 'actorwire.v1', attempt, token.reissue());
    return this.#admitNew(session, session.takeOver(resume));
  }

  /** Applies a `recheck` or a `revoke` to this node's sessions. */
  async changeAccess({ type, identityKey, age = 0 }: AccessChange): Promise<void> {
    const sessions = this.all.filter((session) => session.identityKey === identityKey);
    if (type === 'recheck') {
      await Promise.all(sessions.map((session) => session.recheck()));
      return;
    }
    remember(this.#revocations, identityKey, { time: wallTime() - age, attempt: this.#attempts });
    for (const session of sessions) session.refuse(REVOKED.code, REVOKED.reason);
  }

  noteDismissal({ peer }: Session, code: number, reason: string): void {
    remember(this.#dismissals, peer.id, { code, reason });
  }

  remove(session: Session): void {
    this.detached.remove(session);
    this.#byPeerId.delete(session.peer.id);
  }

  #admitNew(session: Session, gap: Admission['gap']): Admission {
    if (gap) session.feed.counters.gaps++;
    return { session, resumed: false, gap };
  }
}

/** Sets a key as the newest of a map, and forgets the oldest past the limit. */
function remember<T>(map: Map<string, T>, key: string, value: T): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > MAX_REMEMBERED) map.delete(map.keys().next().value as string);
}
