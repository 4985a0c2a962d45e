import { ListNode } from '../core/linked-list.js';
import type { Cancel, Sink } from '../core/sink.js';
import type { Start } from './start.js';

/**
 * One call's passage through one layer. It hands the inner answer on, and ends exactly once,
 * whether by completion, error or cancellation, even while the inner call is still starting.
 */
export class Relay<Inner, Outer = Inner> extends ListNode implements Sink<Inner> {
  ended = false;
  #cancelInner: Cancel | undefined = undefined;

  constructor(protected readonly sink: Sink<Outer>) {
    super();
  }

  get closed(): boolean {
    return this.ended || this.sink.closed === true;
  }

  /** Starts the inner call, and returns what cancels this one. */
  send<Request>(start: Start<Request, Inner>, request: Request): Cancel {
    const cancel = start(request, this);
    if (this.ended) cancel?.();
    else this.#cancelInner = cancel;
    return () => this.cancel();
  }

  streaming(): void {
    if (!this.ended) this.sink.streaming?.();
  }

  /** A layer whose `Outer` differs from `Inner` overrides this. */
  next(value: Inner): Promise<void> | void {
    if (!this.ended) return this.sink.next(value as unknown as Outer);
  }

  complete(): void {
    if (this.ended) return;
    this.ended = true;
    this.release();
    this.sink.complete();
    this.afterEnd();
  }

  error(error: unknown): void {
    this.abort(error);
  }

  /** Cancels the inner call and fails this one. */
  abort(error: unknown): void {
    if (!this.#stop()) return;
    this.sink.error(error);
    this.afterEnd();
  }

  cancel(): void {
    if (this.#stop()) this.afterEnd();
  }

  /** Frees what the call holds: after the inner call has stopped, before the caller hears. */
  protected release(): void {}

  /** Runs once the caller has heard. Waking others here keeps answers in order. */
  protected afterEnd(): void {}

  #stop(): boolean {
    if (this.ended) return false;
    this.ended = true;
    this.#cancelInner?.();
    this.release();
    return true;
  }
}
