import type { Observable } from 'rxjs';
import { failure } from '../core/errors.js';
import { checkCount, checkTimeout } from '../core/options.js';
import { Reply } from '../core/reply.js';
import { quote } from '../core/text.js';
import type { Service } from '../service/service.js';
import type { Cell } from './cell.js';
import { Mail } from './mail.js';
import type { MessageArgs, MessageName, MessageResult, MessageTaking } from './messages.js';
import { STOP_TIMEOUT, type StopOptions } from './stop-request.js';

/** Where an actor is in its life. A restart goes through `restarting` and `starting`. */
export type ActorState = 'starting' | 'running' | 'restarting' | 'stopping' | 'stopped';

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
  /** Only carries the type, so that the address of one class cannot pass for another's. */
  declare readonly '~actor'?: A;
  readonly #cell: Cell;

  /** @internal */
  constructor(cell: Cell) {
    this.#cell = cell;
  }

  /** The name given to `spawn`, or that of the actor's class. */
  get name(): string {
    return this.#cell.name;
  }

  /** The current state. */
  get state(): ActorState {
    return this.#cell.state;
  }

  /** The current state, then each change. It completes after `stopped`. */
  get state$(): Observable<ActorState> {
    return this.#cell.state$;
  }

  /** @internal Whether an error led to the actor's stop, or to the restart that is under way. */
  get hasFailed(): boolean {
    return this.#cell.lastFailure !== undefined;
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
    this.#cell.mailbox.next(new Mail(message, args, undefined));
  }

  /** Queues a message, or throws `MAILBOX_FULL` or `CLOSED`. */
  trySend<Name extends MessageName<A>>(message: Name, ...args: MessageArgs<A, Name>): void {
    const { mailbox, name } = this.#cell;
    if (mailbox.hasRoom) return this.tell(message, ...args);
    throw (
      mailbox.refusal?.() ??
      failure('MAILBOX_FULL', `The mailbox of ${quote(name)} is full. Wait, or raise its capacity.`)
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

  /** This address, narrowed to one message. */
  recipient<Name extends MessageName<A>>(
    message: Name,
  ): Recipient<MessageArgs<A, Name>, MessageResult<A, Name>> {
    return {
      tell: (...args) => this.tell(message, ...args),
      trySend: (...args) => this.trySend(message, ...args),
      ask: (...args) => this.ask(message, ...args),
    };
  }

  /** Stops the actor after its running turn. Resolves to `false` if its `stopping` hook refuses. */
  stop({ drain = false, timeout = STOP_TIMEOUT }: StopOptions = {}): Promise<boolean> {
    return this.#cell.stop(drain, true, checkTimeout('timeout', timeout));
  }

  /** Stops the actor and its children now, without waiting for a running promise or `stopping`. */
  async terminate(): Promise<void> {
    await this.#cell.terminate();
  }

  #ask<Result>(message: string, args: readonly unknown[]): Reply<Result> {
    return Reply.from<Result>((sink) => {
      const mail = new Mail(message, args, sink);
      this.#cell.mailbox.next(mail);
      return () => mail.cancel();
    });
  }
}
