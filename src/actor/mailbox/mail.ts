import { captureContext, detachedContext, type AsyncContext } from '../../core/async-context.js';
import type { Deadline } from '../../core/deadlines.js';
import { LazySignal } from '../../core/lazy-signal.js';
import type { ListNode } from '../../core/linked-list.js';
import type { Cancel, Sink } from '../../core/sink.js';
import type { MessageTrace } from '../../core/tracing.js';

/**
 * One turn for an actor to take: a message, or a {@link SystemMessage}. It carries its sender's
 * async context, in which the handler runs and the asker is answered.
 */
export class Mail implements ListNode {
  // These two are not inherited, since calling a base constructor costs a tenth of a message.
  prevNode: this | undefined = undefined;
  nextNode: this | undefined = undefined;
  /** The mailbox that this mail waits in, until its turn begins. */
  mailbox: { remove(mail: Mail): void } | undefined = undefined;
  /** It is `null` once the mailbox has seen that this mail needs no deadline. */
  deadline: Deadline<Mail> | null | undefined = undefined;
  trace: MessageTrace | undefined = undefined;
  /** Only mail that runs on after its handler returned, or whose signal was read, needs this. */
  #progress: Progress | undefined;

  constructor(
    readonly message: string,
    readonly args: readonly unknown[],
    /** Who waits for the answer. It is cleared once the mail is settled or cancelled. */
    public asker: Sink<unknown> | undefined,
    readonly context: AsyncContext = captureContext(),
  ) {}

  get progress(): Progress {
    return (this.#progress ??= new Progress());
  }

  /** Whether this calls one of the actor's methods by name, which a hook or a timer does not. */
  get isMessage(): boolean {
    return true;
  }

  /** Whether someone other than the actor itself waits for the answer. */
  get isAsk(): boolean {
    return this.asker !== undefined && !(this instanceof SystemMessage);
  }

  get cancelled(): boolean {
    return this.#progress?.cancelled ?? false;
  }

  /** Queued mail is skipped, a stream is unsubscribed, and a promise is told through the signal. */
  cancel(): void {
    if (!this.asker) return;
    this.asker = undefined;
    if (!this.mailbox) return this.progress.cancel();
    this.mailbox.remove(this);
    this.trace?.end();
  }

  /** Answers with one value. It must be called from the handler's turn, which has the right context. */
  resolve(value: unknown): void {
    // The mail is settled first, so that an asker who leaves at the first value aborts no signal.
    const asker = this.#settle();
    if (!asker) return;
    asker.finishing?.();
    void asker.next(value);
    if (!asker.closed) asker.complete();
  }

  /** Passes on one value of a streamed answer. */
  emit(value: unknown): Promise<void> | void {
    const { asker } = this;
    return asker && this.context.runInAsyncScope(asker.next, asker, value);
  }

  complete(): void {
    const asker = this.#settle();
    if (asker) this.context.runInAsyncScope(asker.complete, asker);
  }

  /** Returns whether there was an asker to tell. */
  fail(error: unknown): boolean {
    const asker = this.#settle(error);
    if (asker) this.context.runInAsyncScope(asker.error, asker, error);
    return asker !== undefined;
  }

  #settle(error?: unknown): Sink<unknown> | undefined {
    const { asker } = this;
    this.asker = undefined;
    this.trace?.end(error);
    return asker;
  }
}

export interface SystemMessageOptions {
  /** By default the work runs in no caller's context. */
  readonly context?: AsyncContext;
  /** The arguments, if the work is a message that the actor sent to itself with `notify`. */
  readonly args?: readonly unknown[];
}

const NO_ARGS: readonly unknown[] = [];

/** A turn that no outside sender asked for: a hook, a timer or a stream item. It has no deadline. */
export class SystemMessage extends Mail {
  constructor(
    label: string,
    readonly work: () => unknown,
    onEnd: (result: unknown) => void = () => {},
    { context = detachedContext(), args = NO_ARGS }: SystemMessageOptions = {},
  ) {
    let result: unknown;
    const end = (): void => onEnd(result);
    const asker = { next: (value: unknown) => void (result = value), error: end, complete: end };
    super(label, args, asker, context);
  }

  override get isMessage(): boolean {
    return this.args !== NO_ARGS;
  }
}

/** The means to cancel mail whose handler has begun. */
class Progress extends LazySignal {
  cancelled = false;
  stopStream: Cancel | undefined;

  cancel(): void {
    this.cancelled = true;
    this.stopStream?.();
    this.abort();
  }
}
