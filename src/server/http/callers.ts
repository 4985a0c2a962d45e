import { CLOSE_TRY_LATER } from '../../channel/protocol.js';
import { Deadlines } from '../../core/deadlines.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import { randomText } from '../../core/random-text.js';
import { hiddenError } from '../../http/responses.js';
import { openApi } from '../../http/open-api.js';
import { CLOSING } from '../../transport/endpoint.js';
import type { HttpCall } from '../../transport/http/call.js';
import type { CallRoute } from '../../transport/http/route.js';
import type { AccessChange } from '../backplane.js';
import { Denial, type Authenticator, type Grant } from '../session/access.js';
import { REVOKED, type Sessions } from '../session/sessions.js';
import type { HttpCaller } from './caller.js';
import { RequestCaller, type HttpRequestServices } from './request-caller.js';
import { StreamCaller, type HttpStreamServices } from './stream-caller.js';

/** What the calls by plain HTTP need of their server. */
export interface HttpServices extends HttpRequestServices, HttpStreamServices {
  readonly sessions: Pick<Sessions, 'nextAttempt' | 'overtakenByRevoke'>;
  readonly authenticate: Authenticator;
  readonly handshakeTimeout: number;
  readonly countTimeout: () => void;
}

type Kind = 'requests' | 'streams';

/** The calls by plain HTTP on one node. None has a session, so `recheck` and `revoke` find them here. */
export class HttpCallers {
  readonly #services: HttpServices;
  /** By identity key. The limits on one peer hold for all calls of one user together. */
  readonly #byUser: Record<Kind, Map<string, Set<HttpCaller>>> = {
    requests: new Map(),
    streams: new Map(),
  };
  readonly #unauthenticated = new Set<HttpCall>();
  readonly #deadlines: Deadlines<HttpCall>;
  /** With a count after it, this makes an id that no other node or run has. */
  readonly #idPrefix = randomText(12);
  #document: string | undefined;

  constructor(services: HttpServices) {
    this.#services = services;
    this.#deadlines = new Deadlines(services.handshakeTimeout, (call) => {
      const message =
        'A caller was not let in within handshakeTimeout: authenticate did not answer.';
      services.countTimeout();
      call.fail({ code: 'TIMEOUT', message });
      services.report(failure('TIMEOUT', message));
    });
  }

  /** How many requests have a handler that is running or waiting. */
  get running(): number {
    return this.#all.reduce((sum, { running }) => sum + running, 0);
  }

  async take(call: HttpCall, { kind, name }: CallRoute): Promise<void> {
    const { sessions, authenticate, report } = this.#services;
    const attempt = sessions.nextAttempt();
    const deadline = this.#deadlines.add(call);
    const stopWaiting = (call.onEnd = (): void => {
      this.#deadlines.remove(deadline);
      this.#unauthenticated.delete(call);
    });
    this.#unauthenticated.add(call);
    const token = /^Bearer +(.+)$/i.exec(call.header('authorization') ?? '')?.[1];
    const verdict = await authenticate(call.request, token);
    stopWaiting();
    if (!call.isWaiting) return;
    if (verdict instanceof Denial) {
      const code = verdict.closeCode === CLOSE_TRY_LATER ? 'UNAVAILABLE' : 'UNAUTHORIZED';
      call.fail({ code, message: verdict.reason });
      return report(verdict.error);
    }
    const rejection = sessions.overtakenByRevoke(verdict, attempt);
    if (rejection) return call.fail({ code: 'UNAVAILABLE', message: rejection.reason });
    if (kind === 'openapi.json') return this.#describe(call);
    this.#admit(call, kind, verdict, `${this.#idPrefix}.${attempt}`).start(name);
  }

  /** Applies a `recheck` or a `revoke` to the calls in flight. */
  async changeAccess({ type, identityKey }: AccessChange): Promise<void> {
    const callers = Object.values(this.#byUser).flatMap((users) => [
      ...(users.get(identityKey) ?? []),
    ]);
    if (type === 'recheck') await Promise.all(callers.map((caller) => caller.recheck()));
    else for (const caller of callers.reverse()) caller.refuse(REVOKED.reason);
  }

  /** Answers every call. Ending the oldest first would free a permit, and start one that is about to be ended. */
  close(): void {
    for (const call of this.#unauthenticated) call.fail({ code: 'UNAVAILABLE', message: CLOSING });
    for (const caller of this.#all.reverse()) caller.close();
  }

  get #all(): HttpCaller[] {
    const { requests, streams } = this.#byUser;
    return [...requests.values(), ...streams.values()].flatMap((callers) => [...callers]);
  }

  #admit(call: HttpCall, kind: Kind, grant: Grant, id: string): HttpCaller {
    const users = this.#byUser[kind];
    const callers = users.get(grant.key) ?? new Set();
    const Caller = kind === 'requests' ? RequestCaller : StreamCaller;
    const caller = new Caller(call, grant, id, this.#services, callers.size);
    users.set(grant.key, callers.add(caller));
    call.onEnd = (): void => {
      callers.delete(caller);
      if (callers.size === 0) users.delete(grant.key);
      caller.end();
    };
    return caller;
  }

  #describe(call: HttpCall): void {
    const { channel, report } = this.#services;
    try {
      this.#document ??= JSON.stringify({
        ...openApi(channel, { title: 'actorwire channel', version: '0' }),
        // The routes stand beside the document, wherever that is mounted.
        servers: [{ url: '.' }],
      });
      call.answer(200, this.#document);
    } catch (error) {
      call.fail(hiddenError(error));
      report(error as ActorwireError);
    }
  }
}
