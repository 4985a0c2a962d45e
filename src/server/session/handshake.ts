import type { IncomingMessage } from 'node:http';
import { CLIENT_FRAMES, type Hello } from '../../channel/client-frames.js';
import { readFrame } from '../../channel/frame-reader.js';
import { parseJson } from '../../channel/json.js';
import {
  CLOSE_DENIED,
  CLOSE_PROTOCOL,
  CLOSE_TRY_LATER,
  SUBPROTOCOL,
} from '../../channel/protocol.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import type { Upgrade } from '../../transport/upgrade.js';
import type { Socket, SocketListener } from '../../transport/socket.js';
import { textFrames } from '../../transport/ws-frames.js';
import { Denial, type Authenticator } from './access.js';
import { PlainLink } from './plain-link.js';
import { Renewal } from './renewal.js';
import type { Sessions } from './sessions.js';
import { V1Link } from './v1-link.js';

/** Takes a client from its upgrade request to a session, in the dialect that it chose. */
export async function shakeHands(
  upgrade: Upgrade,
  sessions: Sessions,
  authenticate: Authenticator,
): Promise<void> {
  if (upgrade.protocols.includes(SUBPROTOCOL)) {
    upgrade.accept((wire) => new V1Handshake(wire, upgrade.request, sessions, authenticate));
    return;
  }
  const verdict = await authenticate(upgrade.request, undefined);
  if (verdict instanceof Denial) {
    upgrade.refuse(verdict.isTemporary ? 503 : 401, verdict.reason);
    return sessions.node.errors.report(verdict.error);
  }
  upgrade.accept((wire) => {
    const session = sessions.open(verdict, 'plain');
    session.attach(new PlainLink(wire, session, verdict.expiresAt));
  });
}

/** Listens to a wire from the greeting to the welcome. A client may send one hello, and nothing else. */
class V1Handshake implements SocketListener {
  readonly #deadline: NodeJS.Timeout;
  readonly #attempt: number;
  #hasHello = false;

  constructor(
    private readonly wire: Socket,
    private readonly request: IncomingMessage,
    private readonly sessions: Sessions,
    private readonly authenticate: Authenticator,
  ) {
    this.#attempt = sessions.nextAttempt();
    wire.listener = this;
    wire.queue(textFrames([`{"t":"greeting","protocol":"${SUBPROTOCOL}"}`]));
    wire.flush();
    this.#deadline = setTimeout(() => {
      this.#refuse(
        CLOSE_TRY_LATER,
        failure('TIMEOUT', 'A client was not let in within handshakeTimeout.'),
      );
    }, wire.limits.handshakeTimeout);
  }

  message(data: Buffer): void {
    let frame, cause;
    try {
      frame = readFrame(CLIENT_FRAMES, parseJson(data));
    } catch (error) {
      cause = error as ActorwireError;
    }
    if (frame?.t !== 'hello' || this.#hasHello) {
      const reason = cause?.message ?? 'Send one hello, then wait for the welcome.';
      return this.#refuse(CLOSE_PROTOCOL, failure('PROTOCOL', `Bad handshake. ${reason}`, cause));
    }
    this.#hasHello = true;
    void this.#admit(frame);
  }

  drained(): void {}

  heartbeat(): void {
    this.wire.ws.ping();
  }

  problem(error: ActorwireError): void {
    this.sessions.node.errors.report(error);
  }

  closed(): void {
    clearTimeout(this.#deadline);
  }

  async #admit({ token, resume, topics = [], msgs = false }: Hello): Promise<void> {
    const { wire, request, sessions, authenticate } = this;
    const verdict = await authenticate(request, token);
    if (!wire.isOpen || sessions.node.isClosing) return;
    if (verdict instanceof Denial) {
      return this.#refuse(
        verdict.isTemporary ? CLOSE_TRY_LATER : CLOSE_DENIED,
        verdict.error,
        verdict.reason,
      );
    }
    clearTimeout(this.#deadline);
    const admission = sessions.admit(verdict, resume, this.#attempt);
    if ('code' in admission) return wire.close(admission.code, admission.reason);
    const { session, resumed, since, gap } = admission;
    session.attempt = this.#attempt;
    // The request is large, so it is kept only where it will be needed again.
    const renewal =
      verdict.expiresAt === Infinity ? undefined : new Renewal(authenticate, request, verdict.key);
    const link = new V1Link(wire, session, verdict.expiresAt, renewal, msgs);
    link.welcome(resumed, gap);
    session.attach(link, () => {
      if (topics.length > 0 || session.usedMemberships) session.memberships.restore(topics, since);
    });
  }

  #refuse(code: number, error: ActorwireError, reason = error.message): void {
    clearTimeout(this.#deadline);
    this.wire.close(code, reason);
    this.problem(error);
  }
}
