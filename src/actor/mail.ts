import type { Deadline } from '../core/deadlines.js';
import { LazySignal } from '../core/lazy-signal.js';
import type { ListNode } from '../core/linked-list.js';
import type { Cancel, Sink } from '../core/sink.js';
import type { Mailbox } from './mailbox.js';

/** One turn for an actor to take: a message, or a {@link Chore}. */
export class Mail implements ListNode {
  // Not inherited, since calling a base constructor costs a tenth of a message.
  prevNode: this | undefined = undefined;
  nextNode: this | undefined = undefined;
  /** Where it waits, until its turn begins. */
  mailbox: Mailbox | undefined = undefined;
  /** `null` once the mailbox has seen that it needs none. */
  deadline: Deadline<Mail> | null | undefined = undefined;
  /** Only mail that runs on after its handler returned, or whose signal was read, needs this. */
  #progress: Progress | undefined;

  constructor(
    readonly message: string,
    readonly args: readonly unknown[],
    /** Who waits for the answer. Gone once the mail is settled or cancelled. */
    public asker: Sink<unknown> | undefined,
  ) {}

  get progress(): Progress {
    return (this.#progress ??= new Progress());
  }

  /** Whether someone other than the actor itself waits for the answer. */
  get isAsk(): boolean {
    return this.asker !== undefined && !(this instanceof Chore);
  }

  get cancelled(): boolean {
    return this.#progress?.cancelled ?? false;
  }

  /** Queued mail is skipped, a stream is unsubscribed, and a promise is told through the signal. */
  cancel(): void {
    if (!this.asker) return;
    this.asker = undefined;
    if (this.mailbox) this.mailbox.remove(this);
    else this.progress.cancel();
  }

  /** The mail is settled first, so an asker that leaves at the first value aborts no signal. */
  resolve(value: unknown): void {
    const { asker } = this;
    if (!asker) return;
    this.asker = undefined;
    asker.finishing?.();
    void asker.next(value);
    if (!asker.closed) asker.complete();
  }

  complete(): void {
    const { asker } = this;
    this.asker = undefined;
    asker?.complete();
  }

  /** Returns whether there was an asker to tell. */
  fail(error: unknown): boolean {
    const { asker } = this;
    this.asker = undefined;
    asker?.error(error);
    return asker !== undefined;
  }
}

/** Work that an actor gave itself, such as a timer or a stream item. It waits with no deadline. */
export class Chore extends Mail {
  constructor(
    label: string,
    readonly work: () => unknown,
    onEnd: (result: unknown) => void = () => {},
  ) {
    let result: unknown;
    const end = (): void => onEnd(result);
    super(label, [], { next: (value) => void (result = value), error: end, complete: end });
  }
}

class Progress extends LazySignal {
  cancelled = false;
  stopStream: Cancel | undefined;

  cancel(): void {
    this.cancelled = true;
    this.stopStream?.();
    this.abort();
  }
}
