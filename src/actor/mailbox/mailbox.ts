import type { Observable } from 'rxjs';
import { pipeAnswer } from '../../core/answer.js';
import { captureContext, type AsyncContext } from '../../core/async-context.js';
import { Deadlines } from '../../core/deadlines.js';
import type { ActorwireError } from '../../core/errors.js';
import { microtask } from '../../core/event-loop.js';
import { LinkedList } from '../../core/linked-list.js';
import { OrderedSubject } from '../../core/ordered-subject.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { quote } from '../../core/text.js';
import { tracing, type Tracer } from '../../core/tracing.js';
import type { Mail } from './mail.js';

/** What a mailbox needs of the actor behind it. */
export interface MailboxOwner {
  /** The name of the actor's class, for traces and metrics. */
  readonly kind: string;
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
    mail.trace = mail.context.runInAsyncScope(() => tracer.message(this.#owner.kind, mail.message));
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
