import { CLOSE_EXPIRED } from '../../channel/protocol.js';
import type { ServerFrame } from '../../channel/server-frames.js';
import type { ActorwireError } from '../../core/errors.js';
import type { Run } from '../feed/audience.js';
import type { Entry } from '../feed/entry.js';
import type { Outlet } from '../feed/feed.js';
import type { Flushable, Hub } from '../feed/hub.js';
import type { Notice } from '../feed/seat.js';
import type { Socket, SocketListener } from '../../transport/socket.js';
import { Lease } from './lease.js';
import type { Session } from './session.js';

interface Farewell {
  readonly code: number;
  readonly reason: string;
  readonly deadline: NodeJS.Timeout;
  isDue: boolean;
}

/** One connection of a session. Each dialect says how it reads and what it writes. */
export abstract class Link implements SocketListener, Outlet, Flushable {
  readonly #hub: Hub;
  #farewell: Farewell | undefined;
  #flushedEarly = false;
  protected readonly lease: Lease | undefined;
  isDirty = false;

  constructor(
    readonly wire: Socket,
    protected readonly session: Session,
    expiresAt: number,
  ) {
    this.#hub = session.host.node.hub;
    wire.listener = this;
    if (expiresAt === Infinity) return;
    const expire = (): void => this.close(CLOSE_EXPIRED, 'Access has expired.', true);
    this.lease = new Lease(expiresAt, () => this.send({ t: 'renew' }), expire);
  }

  abstract readonly hasRoom: boolean;
  abstract take(run: Run): boolean;
  abstract entry(entry: Entry, inOrder: boolean): void;
  abstract notice(notice: Notice): void;
  /** Sends a frame of actorwire.v1, if this link speaks that. */
  abstract send(frame: ServerFrame): void;
  abstract message(data: Buffer, isBinary: boolean): void;
  abstract heartbeat(): void;
  /** Queues all that is owed and fits, and returns whether that was all of it. */
  protected abstract fill(now: number): boolean;
  protected abstract mayResumeAfter(code: number): boolean;

  /** Whether what the client sends is still acted on. */
  protected get isListening(): boolean {
    return this.session.link === this && !this.session.isOver && !this.#farewell;
  }

  wake(): void {
    this.#hub.wake(this);
  }

  drained(): void {
    this.wake();
  }

  flush(now: number): void {
    this.#flushedEarly = false;
    if (this.session.link !== this) return;
    if (this.#farewell) this.session.feed.hurry();
    const isComplete = this.fill(now);
    this.wire.flush();
    if (isComplete && this.#farewell?.isDue)
      this.close(this.#farewell.code, this.#farewell.reason, false);
  }

  /** Spares an answer the wait for the end of the turn. Only once, so that the rest share a write. */
  protected flushEarly(): void {
    const { journal } = this.#hub;
    if (this.#flushedEarly || journal.distributed !== journal.head) return;
    this.flush(performance.now());
    this.#flushedEarly = true;
  }

  /** Closes once `published` has resolved and all that is owed was sent, or at the deadline. */
  finish(code: number, reason: string, published: Promise<void>): void {
    if (this.#farewell) return;
    const deadline = setTimeout(
      () => this.close(code, reason, false),
      this.wire.limits.closeTimeout,
    );
    const farewell = (this.#farewell = { code, reason, deadline, isDue: false as boolean });
    void published.then(() => {
      farewell.isDue = true;
      this.wake();
    });
  }

  close(code: number, reason: string, mayResume: boolean): void {
    this.wire.close(code, reason);
    this.#release(mayResume && this.mayResumeAfter(code));
  }

  closed(code: number): void {
    this.#release(this.mayResumeAfter(code) && !this.#farewell);
  }

  problem(error: ActorwireError): void {
    this.session.report(error);
  }

  #release(mayResume: boolean): void {
    this.lease?.cancel();
    clearTimeout(this.#farewell?.deadline);
    this.session.detach(this, mayResume);
  }
}
