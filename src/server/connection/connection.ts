import { CLOSE_EXPIRED } from '../../channel/protocol.js';
import type { Address, ServerFrame } from '../../channel/server-frames.js';
import { startTimer, wallTime } from '../../core/env.js';
import type { ActorwireError } from '../../core/errors.js';
import { MAX_DELAY } from '../../core/options.js';
import type { Cancel } from '../../core/sink.js';
import type { Socket, SocketListener } from '../../transport/socket.js';
import type { Batch, Entry } from '../feed/entry.js';
import type { Notice } from '../feed/subscription.js';
import type { Flushable, WriteScheduler } from '../feed/write-scheduler.js';
import type { Session, SessionConnection } from '../session/session.js';

/** A close that waits until all that is owed has been sent. */
interface GracefulClose {
  readonly code: number;
  readonly reason: string;
  readonly deadline: Cancel;
  /** The backplane has returned all that was published before it. */
  isFlushed: boolean;
}

/** Joins one socket to a session. Each dialect says how it reads and what it writes. */
export abstract class Connection implements SocketListener, SessionConnection, Flushable {
  #closing: GracefulClose | undefined;
  protected readonly expiry: Expiry | undefined;
  isDirty = false;

  constructor(
    protected readonly socket: Socket,
    protected readonly session: Session,
    protected readonly scheduler: WriteScheduler,
    expiresAt: number,
  ) {
    socket.listener = this;
    if (expiresAt === Infinity) return;
    this.expiry = new Expiry(
      () => this.send({ t: 'renew' }),
      () => this.close(CLOSE_EXPIRED, 'Access has expired.', true),
    );
    this.expiry.set(expiresAt);
  }

  abstract readonly holdsPositions: boolean;
  abstract readonly hasRoom: boolean;
  abstract take(batch: Batch, address: Address, hasBases: boolean): boolean;
  abstract entry(entry: Entry, address: Address, inOrder: boolean): void;
  abstract notice(notice: Notice): void;
  abstract expectStates(): void;
  abstract send(frame: ServerFrame): void;
  abstract lag(now: number): number;
  abstract message(data: Buffer, isBinary: boolean): void;
  protected abstract ping(): void;
  /** Queues all that is owed and fits, and returns whether that was all of it. */
  protected abstract fill(now: number): boolean;
  protected abstract mayResumeAfter(code: number): boolean;

  /** Whether what the client sends is still acted on. */
  protected get isListening(): boolean {
    return this.session.connection === this && !this.session.isOver && !this.#closing;
  }

  wake(): void {
    this.scheduler.wake(this);
  }

  drained(): void {
    this.wake();
  }

  heartbeat(): void {
    this.expiry?.check();
    if (this.socket.isOpen) this.ping();
  }

  flush(now: number): void {
    if (this.session.connection !== this) return;
    const closing = this.#closing;
    if (closing) this.session.feed.skipDistribution();
    const isComplete = this.fill(now);
    this.socket.flush();
    if (isComplete && closing?.isFlushed) this.close(closing.code, closing.reason, false);
  }

  closeGracefully(code: number, reason: string, flushed: Promise<void>): void {
    if (this.#closing) return;
    const { closeTimeout } = this.socket.limits;
    const deadline = startTimer(closeTimeout, () => this.close(code, reason, false));
    const closing: GracefulClose = (this.#closing = { code, reason, deadline, isFlushed: false });
    this.session.feed.drain();
    void flushed.then(() => {
      closing.isFlushed = true;
      this.wake();
    });
  }

  close(code: number, reason: string, mayResume: boolean): void {
    this.socket.close(code, reason);
    this.#release(mayResume && this.mayResumeAfter(code));
  }

  terminate(): void {
    this.socket.terminate();
  }

  closed(code: number): void {
    this.#release(this.mayResumeAfter(code) && !this.#closing);
  }

  problem(error: ActorwireError): void {
    this.session.report(error);
  }

  #release(mayResume: boolean): void {
    this.expiry?.cancel();
    this.#closing?.deadline?.();
    this.session.detach(this, mayResume);
  }
}

// With less time left than this, a new token could not arrive.
const MIN_RENEWAL_TIME = 100;

/** The end of a connection's access. Each time that half of the rest has passed, it asks for a renewal. */
class Expiry {
  #expiresAt = Infinity;
  #timer: Cancel | undefined;

  constructor(
    private readonly askToRenew: () => void,
    private readonly expire: () => void,
  ) {}

  /** @param expiresAt - As `Date.now()` counts. */
  set(expiresAt: number): void {
    this.cancel();
    this.#expiresAt = expiresAt;
    if (expiresAt === Infinity) return;
    const left = expiresAt - wallTime();
    const isLast = left <= MIN_RENEWAL_TIME;
    const wake = (): void => {
      if (isLast || wallTime() >= expiresAt) return this.expire();
      this.set(expiresAt);
      this.askToRenew();
    };
    this.#timer = startTimer(isLast ? Math.max(left, 0) : Math.min(left / 2, MAX_DELAY), wake);
  }

  /** Timers stand still while a machine sleeps, so the date is also checked at each heartbeat. */
  check(): void {
    if (wallTime() >= this.#expiresAt) this.expire();
  }

  cancel(): void {
    this.#timer?.();
    this.#expiresAt = Infinity;
  }
}
