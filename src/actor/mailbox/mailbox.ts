import type { Observable } from 'rxjs';
import { pipeAnswer } from '../../core/answer.js';
import { captureContext, detachedContext, type AsyncContext } from '../../core/async-context.js';
import { Deadlines, type Deadline } from '../../core/deadlines.js';
import { microtask } from '../../core/env.js';
import type { ActorwireError } from '../../core/errors.js';
import { LazySignal } from '../../core/lazy-signal.js';
import { LinkedList, type ListNode } from '../../core/linked-list.js';
import { OrderedSubject } from '../../core/ordered-subject.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { quote } from '../../core/text.js';
import { tracing, type MessageTrace, type Tracer } from '../../core/tracing.js';

/** What a mailbox needs of the actor behind it. */
export interface MailboxOwner {
  /** The name of the actor's class, for traces and metrics. */
  readonly kind: string;
  /** For an entity, the name that was given to `spawnEntities`. */
  readonly entity: string | undefined;
  readonly askTimeout: number;
  wake(): void;
  waitedTooLong(waiter: string): ActorwireError;
  deadLetter(mail: Mail, error: ActorwireError): void;
}

/** The queue in front of an actor. Mail waits in order, and observers see it arrive. */
export class Mailbox {
  readonly #queue = new LinkedList<Mail>();
  readonly #owner: MailboxOwner;
  #capacity: number;
  // These three are built on first use, so that an idle actor stays small.
  #arrivals: OrderedSubject<Mail> | undefined;
  #deadlines: Deadlines<Mail> | undefined;
  #waitingForRoom: Map<Sink<void>, AsyncContext> | undefined;
  /** Once the mailbox is closed, this makes the error that says why. */
  refusal: (() => ActorwireError) | undefined = undefined;

  constructor(owner: MailboxOwner, capacity: number) {
    this.#owner = owner;
    this.#capacity = capacity;
  }

  get size(): number {
    return this.#queue.size;
  }

  get capacity(): number {
    return this.#capacity;
  }

  set capacity(capacity: number) {
    this.#capacity = capacity;
    this.#offerRoom();
  }

  get hasRoom(): boolean {
    return !this.refusal && this.size < this.#capacity;
  }

  get first(): Mail | undefined {
    return this.#queue.first;
  }

  /** All mail as it is queued. It completes when the mailbox closes. */
  get arrivals$(): Observable<Mail> {
    this.#arrivals ??= new OrderedSubject();
    if (this.refusal) this.#arrivals.complete();
    return this.#arrivals;
  }

  next(mail: Mail): void {
    if (tracing.tracer) this.#trace(mail, tracing.tracer);
    if (this.refusal) return this.#owner.deadLetter(mail, this.refusal());
    mail.mailbox = this;
    this.#queue.push(mail);
    if (this.#arrivals?.observed) this.#arrivals.next(mail);
    this.#owner.wake();
  }

  take(): Mail | undefined {
    const mail = this.#queue.first;
    if (mail) this.remove(mail);
    return mail;
  }

  remove(mail: Mail): void {
    this.#queue.remove(mail);
    if (mail.deadline) this.#deadlines?.remove(mail.deadline);
    mail.mailbox = mail.deadline = undefined;
    // Room is offered later, so that those who waited do not send in the middle of the actor's step.
    if (this.#waitingForRoom && this.hasRoom) microtask(() => this.#offerRoom());
  }

  /** Call this when the actor is held or slow. An ask that never has to wait never needs a timer. */
  startDeadlines(): void {
    let mail = this.#queue.last;
    if (!mail || mail.deadline !== undefined) return;
    while (mail.prevNode && mail.prevNode.deadline === undefined) mail = mail.prevNode;
    for (; mail; mail = mail.nextNode) {
      mail.deadline = mail.isAsk ? this.#askDeadlines().add(mail, mail.context) : null;
    }
  }

  whenRoom(sink: Sink<void>): Cancel {
    (this.#waitingForRoom ??= new Map()).set(sink, captureContext());
    this.#offerRoom();
    return () => void this.#waitingForRoom?.delete(sink);
  }

  /** Turns what waits, and all later mail, into dead letters. */
  close(refusal: () => ActorwireError): void {
    if (this.refusal) return;
    this.refusal = refusal;
    for (let mail; (mail = this.take());) {
      mail.context.runInAsyncScope(this.#owner.deadLetter, this.#owner, mail, refusal());
    }
    this.#offerRoom();
    this.#arrivals?.complete();
  }

  /** Mail that a pool hands to a member has its trace already. */
  #trace(mail: Mail, tracer: Tracer): void {
    if (mail.trace || !mail.isMessage) return;
    const { kind, entity } = this.#owner;
    mail.trace = mail.context.runInAsyncScope(() =>
      tracer.message(kind, mail.message, undefined, entity),
    );
  }

  #askDeadlines(): Deadlines<Mail> {
    return (this.#deadlines ??= new Deadlines(this.#owner.askTimeout, (mail) => {
      this.remove(mail);
      this.#owner.deadLetter(mail, this.#owner.waitedTooLong(quote(mail.message)));
    }));
  }

  #offerRoom(): void {
    const waiting = this.#waitingForRoom;
    if (!waiting) return;
    for (const [sink, context] of waiting) {
      const { refusal } = this;
      if (!refusal && !this.hasRoom) return;
      waiting.delete(sink);
      context.runInAsyncScope(() =>
        refusal ? sink.error(refusal()) : pipeAnswer(undefined, sink),
      );
    }
    if (this.#waitingForRoom?.size === 0) this.#waitingForRoom = undefined;
  }
}

/**
 * One turn for an actor to take: a message, or a {@link SystemMessage}. It carries its sender's
 * async context, in which the handler runs and the asker is answered.
 */
export class Mail implements ListNode {
  // These two are not inherited, since calling a base constructor costs a tenth of a message.
  prevNode: this | undefined = undefined;
  nextNode: this | undefined = undefined;
  /** The mailbox that this mail waits in, until its turn begins. */
  mailbox: Mailbox | undefined = undefined;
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
