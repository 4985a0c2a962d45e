import { Subject } from 'rxjs';
import { pipeAnswer } from '../core/answer.js';
import { Deadlines } from '../core/deadlines.js';
import type { ActorwireError } from '../core/errors.js';
import { microtask } from '../core/event-loop.js';
import { LinkedList } from '../core/linked-list.js';
import type { Cancel, Sink } from '../core/sink.js';
import { quote } from '../core/text.js';
import type { Mail } from './mail.js';
import { PackedTells } from './packed-tells.js';

const PACK_TELLS_FROM = 1024;

/** The actor behind a mailbox. */
export interface MailboxOwner {
  readonly askTimeout: number;
  wake(): void;
  waitedTooLong(waiter: string): ActorwireError;
  deadLetter(mail: Mail, error: ActorwireError): void;
}

/** The Subject that feeds an actor. What it is given waits in order; observers see it arrive. */
export class Mailbox extends Subject<Mail> {
  readonly #queue = new LinkedList<Mail>();
  readonly #owner: MailboxOwner;
  #capacity: number;
  #deadlines: Deadlines<Mail> | undefined;
  #waitingForRoom: Set<Sink<void>> | undefined;
  size = 0;
  /** Why no more mail is taken. */
  refusal: (() => ActorwireError) | undefined = undefined;

  constructor(owner: MailboxOwner, capacity: number) {
    super();
    this.#owner = owner;
    this.#capacity = capacity;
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

  override next(mail: Mail): void {
    if (this.refusal) return this.#owner.deadLetter(mail, this.refusal());
    if (this.size++ >= PACK_TELLS_FROM && !mail.asker) {
      this.#packFor(mail).pack(mail);
    } else {
      mail.mailbox = this;
      this.#queue.push(mail);
    }
    if (this.observed) super.next(mail);
    this.#owner.wake();
  }

  /** Gives a test of whether the mail that was queued last still waits. */
  bookmark(): () => boolean {
    const { last } = this.#queue;
    return last instanceof PackedTells ? last.bookmark() : (): boolean => last?.mailbox === this;
  }

  take(): Mail | undefined {
    const mail = this.#queue.first;
    if (!(mail instanceof PackedTells)) {
      if (mail) this.remove(mail);
      return mail;
    }
    const tell = mail.unpack();
    if (mail.isEmpty) this.#queue.remove(mail);
    this.#shrink();
    return tell;
  }

  remove(mail: Mail): void {
    this.#queue.remove(mail);
    if (mail.deadline) this.#deadlines?.remove(mail.deadline);
    mail.mailbox = mail.deadline = undefined;
    this.#shrink();
  }

  /** Called when the actor cannot take mail, or lags. An ask that never has to wait never needs a timer. */
  startDeadlines(): void {
    let mail = this.#queue.last;
    if (!mail || mail.deadline !== undefined) return;
    while (mail.prevNode && mail.prevNode.deadline === undefined) mail = mail.prevNode;
    for (; mail; mail = mail.nextNode) {
      mail.deadline = mail.isAsk ? this.#askDeadlines().add(mail) : null;
    }
  }

  whenRoom(sink: Sink<void>): Cancel {
    (this.#waitingForRoom ??= new Set()).add(sink);
    this.#offerRoom();
    return () => void this.#waitingForRoom?.delete(sink);
  }

  /** Turns what waits, and all later mail, into dead letters. */
  close(refusal: () => ActorwireError): void {
    if (this.refusal) return;
    this.refusal = refusal;
    for (let mail; (mail = this.take());) this.#owner.deadLetter(mail, refusal());
    this.#offerRoom();
  }

  #packFor(tell: Mail): PackedTells {
    const { last } = this.#queue;
    const open = last instanceof PackedTells ? last : undefined;
    if (open?.fits(tell)) return open;
    const pack = new PackedTells(open);
    this.#queue.push(pack);
    return pack;
  }

  #shrink(): void {
    this.size--;
    // Later, so that those who waited do not send in the middle of the actor's step.
    if (this.#waitingForRoom && this.hasRoom) microtask(() => this.#offerRoom());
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
    for (const sink of waiting) {
      if (!this.refusal && !this.hasRoom) return;
      waiting.delete(sink);
      if (this.refusal) sink.error(this.refusal());
      else pipeAnswer(undefined, sink);
    }
    if (this.#waitingForRoom?.size === 0) this.#waitingForRoom = undefined;
  }
}
