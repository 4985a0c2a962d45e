import { CLOSE_EXPIRED } from '../../channel/protocol.js';
import type { Address, ServerFrame } from '../../channel/server-frames.js';
import { startTimer } from '../../core/env.js';
import type { ActorwireError } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import type { Link, LinkListener } from '../../transport/link.js';
import type { Batch, Entry } from '../feed/entry.js';
import type { Notice } from '../feed/subscription.js';
import type { Flushable, WriteScheduler } from '../feed/write-scheduler.js';
import type { Session, SessionConnection } from '../session/session.js';
import { Expiry } from './expiry.js';

/** A close that waits until all that is owed has been sent. */
interface GracefulClose {
  readonly code: number;
  readonly reason: string;
  readonly cancelDeadline: Cancel;
  /** The backplane has returned all that was published before it. */
  isFlushed: boolean;
}

/** Joins one link to a session. Each dialect says how it reads and what it writes. */
export abstract class ChannelConnection implements LinkListener, SessionConnection, Flushable {
  #closing: GracefulClose | undefined;
  protected readonly expiry: Expiry | undefined;
  isDirty = false;

  constructor(
    protected readonly link: Link,
    protected readonly session: Session,
    protected readonly scheduler: WriteScheduler,
    expiresAt: number,
  ) {
    link.listener = this;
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
  protected abstract read(data: Buffer): void;
  protected abstract ping(): void;
  /** Queues all that is owed and fits, and returns whether that was all of it. */
  protected abstract fill(now: number): boolean;
  protected abstract mayResumeAfter(code: number): boolean;

  get transport(): Link['transport'] {
    return this.link.transport;
  }

  /** Whether what the client sends is still acted on. */
  protected get isListening(): boolean {
    return this.session.connection === this && !this.session.isOver && !this.#closing;
  }

  wake(): void {
    this.scheduler.wake(this);
  }

  message(data: Buffer): void {
    this.expiry?.check();
    this.read(data);
  }

  drained(): void {
    this.wake();
  }

  heartbeat(): void {
    this.expiry?.check();
    if (this.link.isOpen) this.ping();
  }

  flush(now: number): void {
    this.expiry?.check();
    if (this.session.connection !== this) return;
    const closing = this.#closing;
    if (closing) this.session.feed.skipDistribution();
    const isComplete = this.fill(now);
    this.link.flush();
    if (isComplete && closing?.isFlushed) this.close(closing.code, closing.reason, false);
  }

  closeGracefully(code: number, reason: string, flushed: Promise<void>): void {
    if (this.#closing) return;
    const { closeTimeout } = this.link.limits;
    const cancelDeadline = startTimer(closeTimeout, () => this.close(code, reason, false));
    const closing: GracefulClose = (this.#closing = {
      code,
      reason,
      cancelDeadline,
      isFlushed: false,
    });
    this.session.feed.drain();
    void flushed.then(() => {
      closing.isFlushed = true;
      this.wake();
    });
  }

  close(code: number, reason: string, mayResume: boolean): void {
    this.link.close(code, reason);
    this.#release(mayResume && this.mayResumeAfter(code));
  }

  terminate(): void {
    this.link.terminate();
  }

  closed(code: number): void {
    this.#release(this.mayResumeAfter(code) && !this.#closing);
  }

  problem(error: ActorwireError): void {
    this.session.report(error);
  }

  #release(mayResume: boolean): void {
    this.expiry?.cancel();
    this.#closing?.cancelDeadline();
    this.session.detach(this, mayResume);
  }
}
