import { checkOption } from '../../core/options.js';
import type { ActorwireError, Report } from '../../core/errors.js';
import type { ExposedError } from '../../core/exposure.js';
import type { HttpCall } from '../../transport/http/call.js';
import type { Peer } from '../peer.js';
import type { Grant } from '../session/access.js';
import { errorOfPeer, type SessionServices } from '../session/session.js';

/** What every caller by HTTP needs of its server. */
export interface CallerServices extends Pick<SessionServices, 'sendTo'> {
  readonly report: Report;
}

/** One call by plain HTTP that `authenticate` has let in. It stands in for a session, until its response ends. */
export abstract class HttpCaller {
  readonly peer: Peer;
  readonly #services: CallerServices;
  /** Its response has ended, or will without more work. */
  isOver = false;

  constructor(
    protected readonly call: HttpCall,
    protected readonly grant: Grant,
    id: string,
    services: CallerServices,
  ) {
    this.#services = services;
    this.peer = new CallerPeer(this, id, grant.identity, services);
  }

  /** How many of its requests have a handler that is running or waiting. */
  abstract readonly running: number;
  abstract start(name: string): void;
  /** The user's rights may have changed. When this resolves, what they no longer allow is not sent. */
  abstract recheck(): Promise<void>;
  /** The server is closing. */
  abstract close(): void;
  /** Lets go of all that was started for the caller. */
  protected abstract stop(): void;

  /** The caller has hung up, or has been answered. */
  end(): void {
    if (this.isOver) return;
    this.isOver = true;
    this.stop();
  }

  /** Ends access at once, without sending what waits. */
  refuse(message: string): void {
    this.fail({ code: 'UNAUTHORIZED', message });
  }

  report(error: ActorwireError, request?: string): void {
    this.#services.report(errorOfPeer(error, this.peer.id, request));
  }

  protected fail(error: ExposedError, status?: number): void {
    if (!this.isOver) this.call.fail(error, status);
    this.end();
  }
}

/** The face of a caller that applications see. */
class CallerPeer implements Peer {
  readonly protocol = 'http';
  readonly #caller: HttpCaller;
  readonly #services: CallerServices;

  constructor(
    caller: HttpCaller,
    readonly id: string,
    readonly identity: unknown,
    services: CallerServices,
  ) {
    this.#caller = caller;
    this.#services = services;
  }

  get isConnected(): boolean {
    return !this.#caller.isOver;
  }

  /** No message can reach it, as none can reach a peer that has gone. */
  send(message: unknown): boolean {
    return this.#services.sendTo(this.id, message, true);
  }

  close(reason = 'The server dismissed this client.'): void {
    checkOption('The reason', reason, typeof reason === 'string', 'a string');
    this.#caller.refuse(reason);
  }
}
