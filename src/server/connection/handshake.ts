import type { IncomingMessage } from 'node:http';
import { CLIENT_FRAMES, type Hello, type Wanted } from '../../channel/client-frames.js';
import { framesOf, readFrame } from '../../channel/frames.js';
import { MAX_PARAMS_LENGTH } from '../../channel/params.js';
import {
  CLOSE_DENIED,
  CLOSE_PROTOCOL,
  CLOSE_TOO_LARGE,
  CLOSE_TRY_LATER,
  SUBPROTOCOL,
} from '../../channel/protocol.js';
import { startTimer } from '../../core/env.js';
import { failure, type ActorwireError, type Report } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import type { Link, LinkListener } from '../../transport/link.js';
import type { Upgrade } from '../../transport/ws/upgrade.js';
import type { WriteScheduler } from '../feed/write-scheduler.js';
import { Denial, type Authenticator, type Grant } from '../session/access.js';
import type { Sessions } from '../session/sessions.js';
import { PlainConnection } from './plain-connection.js';
import { V1Connection, type Renew } from './v1-connection.js';
import { encodeFrame, packFrames } from './v1-encoder.js';

/** What every handshake of a server works with. */
export interface HandshakeServices {
  readonly sessions: Sessions;
  readonly scheduler: WriteScheduler;
  readonly authenticate: Authenticator;
  readonly report: Report;
  /** The names of the requests that a client may send again. */
  readonly idempotent: string[];
  readonly maxTopics: number;
  readonly countTimeout: () => void;
}

/** Takes a client from its upgrade request to a session, in the dialect that it chose. */
export async function shakeHands(upgrade: Upgrade, services: HandshakeServices): Promise<void> {
  if (upgrade.protocols.includes(SUBPROTOCOL)) {
    upgrade.accept((socket) => greet(socket, upgrade.request, services));
    return;
  }
  const { sessions, scheduler, authenticate, report } = services;
  const attempt = sessions.nextAttempt();
  const verdict = await authenticate(upgrade.request, undefined);
  if (verdict instanceof Denial) {
    upgrade.refuse(verdict.closeCode === CLOSE_TRY_LATER ? 503 : 401, verdict.reason);
    return report(verdict.error);
  }
  const rejection = sessions.overtakenByRevoke(verdict, attempt);
  if (rejection) return upgrade.refuse(503, rejection.reason);
  upgrade.accept((socket) => {
    const session = sessions.open(verdict, 'plain');
    session.attach(new PlainConnection(socket, session, scheduler, verdict.expiresAt));
  });
}

/** Takes a client of actorwire.v1 from its open link to a session, whatever carries that link. */
export function greet(link: Link, request: IncomingMessage, services: HandshakeServices): void {
  new V1Handshake(link, request, services);
}

// One subscription in a hello takes at most this many characters beside its params.
const SUBSCRIPTION_OVERHEAD = 256;

/** Listens to a link from the greeting to the welcome. A client may send one hello, perhaps in parts. */
class V1Handshake implements LinkListener {
  readonly #cancelDeadline: Cancel;
  readonly #attempt: number;
  #topics: Wanted[] = [];
  #requests: number[] = [];
  #bytesLeft: number;
  #hasHello = false;

  constructor(
    private readonly link: Link,
    private readonly request: IncomingMessage,
    private readonly services: HandshakeServices,
  ) {
    const { maxMessageSize, handshakeTimeout } = link.limits;
    this.#attempt = services.sessions.nextAttempt();
    this.#bytesLeft =
      2 * maxMessageSize + services.maxTopics * (MAX_PARAMS_LENGTH + SUBSCRIPTION_OVERHEAD);
    link.listener = this;
    const greeting = { protocol: SUBPROTOCOL, streams: true, maxMessageSize };
    link.queue(packFrames([encodeFrame({ t: 'greeting', ...greeting })]));
    link.flush();
    this.#cancelDeadline = startTimer(handshakeTimeout, () => {
      const orProxy = link.transport === 'http' ? ', or a proxy held the response back' : '';
      const why = this.#hasHello
        ? 'authenticate did not answer'
        : `it sent no hello or token${orProxy}`;
      const message = `A client was not let in within handshakeTimeout: ${why}.`;
      services.countTimeout();
      this.#refuse(CLOSE_TRY_LATER, failure('TIMEOUT', message));
    });
  }

  message(data: Buffer): void {
    let frame, cause;
    try {
      const frames = framesOf(data);
      if (frames.length === 1) frame = readFrame(CLIENT_FRAMES, frames[0]);
      else
        cause = failure(
          'INVALID',
          `Until the welcome, send one frame in each message, not ${frames.length}.`,
        );
    } catch (error) {
      cause = error as ActorwireError;
    }
    if ((frame?.t !== 'hello' && frame?.t !== 'part') || this.#hasHello) {
      const reason = cause?.message ?? 'Send one hello, then wait for the welcome.';
      return this.#refuse(CLOSE_PROTOCOL, failure('PROTOCOL', `Bad handshake. ${reason}`, cause));
    }
    if ((this.#bytesLeft -= data.length) < 0) {
      const error = failure('TOO_LARGE', 'A hello is larger than maxTopics can account for.');
      return this.#refuse(CLOSE_TOO_LARGE, error);
    }
    const requests = frame.t === 'part' ? frame.requests : frame.resume?.requests;
    for (const wanted of frame.topics ?? []) this.#topics.push(wanted);
    for (const id of requests ?? []) this.#requests.push(id);
    if (frame.t === 'part') return;
    this.#hasHello = true;
    const resume = frame.resume && { ...frame.resume, requests: this.#requests };
    void this.#admit({ ...frame, topics: this.#topics, resume });
  }

  drained(): void {}

  heartbeat(): void {
    this.link.ping();
  }

  problem(error: ActorwireError): void {
    this.services.report(error);
  }

  closed(): void {
    this.#cancelDeadline();
  }

  async #admit(hello: Hello): Promise<void> {
    const { link, request } = this;
    const { sessions, scheduler, authenticate, idempotent } = this.services;
    const verdict = await authenticate(request, hello.token);
    if (!link.isOpen || sessions.isClosing) return;
    if (verdict instanceof Denial) {
      return this.#refuse(verdict.closeCode, verdict.error, verdict.reason);
    }
    this.#cancelDeadline();
    const admission = sessions.admit(verdict, hello.resume, this.#attempt);
    if ('code' in admission) return link.close(admission.code, admission.reason);
    const { session, resumed, gap } = admission;
    const { expiresAt } = verdict;
    // The request is large, so it is kept only where it will be needed again.
    const renew = expiresAt === Infinity ? undefined : renewal(authenticate, request, verdict);
    const connection = new V1Connection(link, session, scheduler, hello, expiresAt, renew);
    connection.welcome({ resumed, gap, idempotent });
    session.attach(connection, hello, resumed);
  }

  #refuse(code: number, error: ActorwireError, reason = error.message): void {
    this.#cancelDeadline();
    this.link.close(code, reason);
    this.problem(error);
  }
}

/** A new token must be for the identity that the connection has. */
function renewal(authenticate: Authenticator, request: IncomingMessage, { key }: Grant): Renew {
  return async (token) => {
    const verdict = await authenticate(request, token);
    if (verdict instanceof Denial || verdict.key === key) return verdict;
    const reason = 'The new token is for another identity. See the identityKey option.';
    return new Denial(CLOSE_DENIED, reason);
  };
}
