import { filter, map, Subject, type Observable } from 'rxjs';
import type { Answered } from '../core/answer.js';
import { failure } from '../core/errors.js';
import { guarded } from '../core/guarded.js';
import { checkCount, checkTimeout } from '../core/options.js';
import { Reply } from '../core/reply.js';
import { quote, reasonOf } from '../core/text.js';
import type { Service } from '../service/service.js';
import { Mail, type Mailbox } from './mailbox/mailbox.js';
import { STOP_TIMEOUT, type StopOptions } from './options.js';
import type { ActorState, Status } from './status.js';

// These types match against `=> void`, which spares the compiler from working out a handler's return
// type, and so lets a handler send to `this.ctx.self` without being circular.

/** The names of an actor's messages: its public methods. */
export type MessageName<A> = {
  [Name in keyof A]-?: A[Name] extends (...args: never) => void ? Name : never;
}[keyof A] &
  string;

/** The names of the messages that can be sent with exactly the arguments `Args`. */
export type MessageTaking<A, Args extends unknown[]> = {
  [Name in keyof A]-?: A[Name] extends (...args: Args) => void ? Name : never;
}[keyof A] &
  string;

/** The arguments of a message. */
export type MessageArgs<A, Name extends keyof A> = A[Name] extends (...args: infer Args) => void
  ? Args
  : never;

/** The values that asking a message gives. */
export type MessageResult<A, Name extends keyof A> = A[Name] extends (
  ...args: never
) => infer Result
  ? Answered<Result>
  : never;

// The `infer` makes the compiler compare two of these by `A`, not by their members. Without it, the
// address of a subclass, which has more messages, could not stand for that of its base class.

/** One of an actor's messages as it was sent. Checking `message` narrows `args`. */
export type ActorMail<A> = A extends infer Methods
  ? {
      [Name in MessageName<Methods>]: {
        readonly message: Name;
        readonly args: Readonly<MessageArgs<Methods, Name>>;
      };
    }[MessageName<Methods>]
  : never;

/** What an address needs of the cell behind it. */
export interface AddrTarget {
  readonly status: Status;
  readonly mailbox: Mailbox;
  stop(drain: boolean, mayRefuse: boolean, timeout: number): Promise<boolean>;
  terminate(): Promise<unknown>;
}

/** An address narrowed to one message, whatever the class of the actor. */
export interface Recipient<Args extends unknown[], Result = unknown> {
  /** As `Addr.tell`. */
  readonly tell: (...args: Args) => void;
  /** As `Addr.trySend`. */
  readonly trySend: (...args: Args) => void;
  /** As `Addr.ask`. */
  readonly ask: (...args: Args) => Reply<Result>;
}

/** The address of an actor or a pool. It stays the same across restarts. */
export class Addr<A> {
  /** This field only carries the type, so that the address of one class cannot pass for another's. */
  declare readonly '~actor'?: A;
  /** @internal A worker's address copies the arguments at once, since its mail is posted later. */
  declare copyArgs?: (args: readonly unknown[]) => readonly unknown[];
  readonly #cell: AddrTarget;
  #recipients: Map<string, unknown> | undefined;

  /** @internal */
  constructor(cell: AddrTarget) {
    this.#cell = cell;
  }

  /** The name given to `spawn`, or that of the actor's class. */
  get name(): string {
    return this.#cell.status.name;
  }

  /** The current state. */
  get state(): ActorState {
    return this.#cell.status.state;
  }

  /** The current state, then each change. It completes after `stopped`. */
  get state$(): Observable<ActorState> {
    return this.#cell.status.state$;
  }

  /** Every message as it arrives in the mailbox, whoever sent it. It completes when the actor stops. */
  get mail$(): Observable<ActorMail<A>> {
    return this.#messages().pipe(map(({ message, args }) => ({ message, args }) as never));
  }

  /** @internal Whether an error led to the actor's stop, or to the restart that is under way. */
  get hasFailed(): boolean {
    return this.#cell.status.lastFailure !== undefined;
  }

  /** How much queued mail makes `trySend` refuse. Lowering it drops nothing. */
  get capacity(): number {
    return this.#cell.mailbox.capacity;
  }

  set capacity(capacity: number) {
    this.#cell.mailbox.capacity = checkCount('capacity', capacity);
  }

  /** Queues a message, however full the mailbox is. After a stop it becomes a dead letter. */
  tell<Name extends MessageName<A>>(message: Name, ...args: MessageArgs<A, Name>): void {
    this.#cell.mailbox.next(new Mail(message, this.copyArgs?.(args) ?? args, undefined));
  }

  /** Queues a message, or throws `MAILBOX_FULL` or `CLOSED`. */
  trySend<Name extends MessageName<A>>(message: Name, ...args: MessageArgs<A, Name>): void {
    const { mailbox } = this.#cell;
    if (mailbox.hasRoom) return this.tell(message, ...args);
    throw (
      mailbox.refusal?.() ??
      failure(
        'MAILBOX_FULL',
        `The mailbox of ${quote(this.name)} is full. Wait, or raise its capacity.`,
      )
    );
  }

  /** Sends a message when the reply is awaited or subscribed, and gives the handler's answer. */
  ask<Name extends MessageName<A>>(
    message: Name,
    ...args: MessageArgs<A, Name>
  ): Reply<MessageResult<A, Name>> {
    return this.#ask(message, args);
  }

  /** A message of one argument as a service, which is ready while the mailbox has room. */
  service<Name extends MessageTaking<A, [never]>>(
    message: Name,
  ): Service<
    MessageArgs<A, Name> extends [] ? void : MessageArgs<A, Name>[0],
    MessageResult<A, Name>
  > {
    const { mailbox } = this.#cell;
    return {
      call: (request) => this.#ask(message, [request]),
      ready: () => Reply.from((sink) => mailbox.whenRoom(sink)),
      get isReady() {
        return mailbox.hasRoom;
      },
    };
  }

  /**
   * A message of one argument as a Subject. `next` tells, and subscribers see the argument of each
   * such message that arrives. A source that ends changes nothing, and its error goes to `errors$`.
   */
  subject<Name extends MessageTaking<A, [never]>>(
    message: Name,
  ): Subject<MessageArgs<A, Name> extends [] ? void : MessageArgs<A, Name>[0]> {
    const values$ = this.#messages().pipe(
      filter((mail) => mail.message === message),
      map(({ args }) => args[0]),
    );
    const tell = (value: unknown): void => this.tell(message as never, ...([value] as never));
    const report = (error: unknown): void => {
      const what = `A source of ${quote(message)} for actor ${quote(this.name)} failed`;
      this.#cell.status.report(failure('FAILED', `${what}: ${reasonOf(error)}`, error));
    };
    return new MessageSubject(values$, tell, report) as never;
  }

  /** This address, narrowed to one message. Each call for one message gives the same object. */
  recipient<Name extends MessageName<A>>(
    message: Name,
  ): Recipient<MessageArgs<A, Name>, MessageResult<A, Name>> {
    type Narrowed = Recipient<MessageArgs<A, Name>, MessageResult<A, Name>>;
    const recipients = (this.#recipients ??= new Map());
    const recipient = (recipients.get(message) as Narrowed | undefined) ?? {
      tell: (...args) => this.tell(message, ...args),
      trySend: (...args) => this.trySend(message, ...args),
      ask: (...args) => this.ask(message, ...args),
    };
    recipients.set(message, recipient);
    return recipient;
  }

  /** Stops the actor after its running turn. Resolves to `false` if its `stopping` hook refuses. */
  stop({ drain = false, timeout = STOP_TIMEOUT }: StopOptions = {}): Promise<boolean> {
    return this.#cell.stop(drain, true, checkTimeout('timeout', timeout));
  }

  /** Stops the actor and its children now, without waiting for a running promise or `stopping`. */
  async terminate(): Promise<void> {
    await this.#cell.terminate();
  }

  #messages(): Observable<Mail> {
    const { mailbox, status } = this.#cell;
    return guarded(mailbox.arrivals$, status.report).pipe(filter((mail) => mail.isMessage));
  }

  #ask<Result>(message: string, given: readonly unknown[]): Reply<Result> {
    const args = this.copyArgs?.(given) ?? given;
    return Reply.from<Result>((sink) => {
      const mail = new Mail(message, args, sink);
      this.#cell.mailbox.next(mail);
      return () => mail.cancel();
    });
  }
}

/**
 * One message of a mailbox, as a Subject. Many sources may feed it, so none of them can end it:
 * it completes only when `values$` does.
 */
class MessageSubject<T> extends Subject<T> {
  readonly #values$: Observable<T>;

  constructor(
    values$: Observable<T>,
    override readonly next: (value: T) => void,
    override readonly error: (error: unknown) => void,
  ) {
    super();
    this.#values$ = values$;
    // Subscribing goes straight to `values$`, which contains what a subscriber throws.
    this.subscribe = values$.subscribe.bind(values$);
    this.pipe = values$.pipe.bind(values$);
  }

  override complete(): void {}

  override asObservable(): Observable<T> {
    return this.#values$;
  }
}
