import { Subscription } from 'rxjs';
import { kindOf, pipeAnswer } from '../../core/answer.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import { discard } from '../../core/host-streams.js';
import { isAbortError, LazySignal } from '../../core/lazy-signal.js';
import type { Sink } from '../../core/sink.js';
import { quote } from '../../core/text.js';
import { SystemMessage, type Mail } from '../mailbox/mailbox.js';
import type { Status } from '../status.js';
import { Lock, type LockOwner, type Section } from './lock.js';

// These symbols are registered, so that an actor from the CJS build runs in a system from the ESM build.
/** @internal The key under which an actor object holds its `Instance`. */
export const HOST = /* @__PURE__ */ Symbol.for('actorwire.host');
/** @internal The key of a method that takes any message without a method of its own, as a worker's proxy does. */
export const FORWARD = /* @__PURE__ */ Symbol.for('actorwire.forward');

// Testing with `in` also finds the methods that every object inherits, which are no messages either.
const HOOKS = { started: true, stopping: true, stopped: true };

/** An object of a subclass of `Actor`, as the code that runs it sees it. */
export interface ActorObject {
  /** @internal */
  [HOST]: { readonly context: unknown } | undefined;
}

/** What an instance needs of its cell. */
export interface InstanceOwner extends LockOwner {
  readonly status: Status;
  readonly mailbox: { next(mail: Mail): void };
  /** Builds the actor's `this.ctx`. */
  createContext(instance: Instance): unknown;
  supervise(error: unknown, whileStarting?: boolean): void;
}

/**
 * One actor object and the work that it has under way. It runs a turn, and passes on whatever kind
 * of answer that gives. A restart ends the instance and builds another.
 */
export class Instance<Owner extends InstanceOwner = InstanceOwner> {
  /** The mail whose turn it is. */
  #current: Mail | undefined;
  // These four are built on first use, so that an idle actor stays small.
  #context: unknown;
  #lock: Lock | undefined;
  #tasks: Set<Subscription> | undefined;
  #lifetime: LazySignal | undefined;
  hasStarted = false;
  ended = false;
  /** What a worker's proxy waits for, which says more than the name of the hook that holds it. */
  declare obstacle: string | undefined;

  constructor(
    readonly cell: Owner,
    readonly actor: ActorObject,
  ) {
    if (typeof actor !== 'object' || actor === null || !(HOST in actor) || actor[HOST]) {
      throw failure('INVALID', 'A factory must return a new instance of an Actor each time.');
    }
    actor[HOST] = this;
  }

  /** The actor's `this.ctx`. */
  get context(): unknown {
    return (this.#context ??= this.cell.createContext(this));
  }

  get lock(): Lock {
    if (!this.#lock) {
      this.#lock = new Lock(this.cell);
      if (this.ended) this.#lock.close(() => this.#interruption());
    }
    return this.#lock;
  }

  /** The name of the handler or section that has the actor to itself now. */
  get holder(): string | undefined {
    return this.#lock?.holder;
  }

  /** Whether a stop has to wait. `ctx.wait` alone holds the mail, but not a stop. */
  get isMidTurn(): boolean {
    return this.#lock?.isMidTurn ?? false;
  }

  get isFree(): boolean {
    return this.holder === undefined && !this.#lock?.lastWaiting;
  }

  get currentMail(): Mail | undefined {
    return this.#current;
  }

  get signal(): AbortSignal {
    if (this.#current && !this.ended) return this.#current.progress.signal;
    this.#lifetime ??= new LazySignal();
    if (this.ended) this.#lifetime.abort();
    return this.#lifetime.signal;
  }

  startWaitingSection(): boolean {
    return this.#lock?.startWaiting() ?? false;
  }

  /** A handle for work that must not outlive this instance. It is closed if the instance has ended. */
  newTask(): Subscription {
    const task: Subscription = new Task(this.cell.status, () => void this.#tasks?.delete(task));
    if (this.ended) task.unsubscribe();
    else (this.#tasks ??= new Set()).add(task);
    return task;
  }

  /** Gives `mail` its turn, in the async context of its sender. */
  handle(mail: Mail): void {
    mail.context.runInAsyncScope(mail.trace ? this.#takeTracedTurn : this.#takeTurn, this, mail);
  }

  /** Calls the method that handles `message`. */
  dispatch(message: string, args: readonly unknown[]): unknown {
    const { actor } = this;
    const members = actor as unknown as Record<string | symbol, unknown>;
    const handler = members[message];
    if (typeof handler === 'function' && !(message in HOOKS)) return handler.apply(actor, args);
    const forward = members[FORWARD];
    if (typeof forward === 'function') return forward.call(actor, message, args);
    throw failure('INVALID', `${actor.constructor.name} has no message ${quote(message)}.`);
  }

  /** Calls a hook, which is protected and so is missing from the actor's type. */
  callHook(hook: keyof typeof HOOKS): unknown {
    return (this.actor as unknown as Record<typeof hook, () => unknown>)[hook]();
  }

  /** Runs the function of a critical section. An entity makes that a transaction. */
  runSection<T>(run: () => T): T {
    return run();
  }

  /** Ends timers, streams and sections, and gives up on a promise that still runs. */
  end(): void {
    if (this.ended) return;
    this.ended = true;
    this.#lock?.close(() => this.#interruption());
    for (const task of this.#tasks ?? []) task.unsubscribe();
    if (this.#current) this.#interrupt(this.#current);
    this.#lifetime?.abort();
  }

  /** Runs the actor's code for one turn. An entity makes that a transaction. */
  protected runTurn(mail: Mail): unknown {
    return mail instanceof SystemMessage ? mail.work() : this.dispatch(mail.message, mail.args);
  }

  #takeTracedTurn(mail: Mail): void {
    mail.trace?.handle(() => this.#takeTurn(mail));
  }

  #takeTurn(mail: Mail): void {
    this.#current = mail;
    const earlier = this.#lock?.lastWaiting;
    try {
      const answer = this.runTurn(mail);
      if (kindOf(answer) !== 'promise') this.#answer(mail, answer);
      else return this.#hold(mail, answer as PromiseLike<unknown>, earlier);
    } catch (error) {
      this.#fail(mail, error);
    }
    this.#current = undefined;
  }

  #hold(mail: Mail, promise: PromiseLike<unknown>, earlier: Section | undefined): void {
    this.lock.holdFor(mail.message, promise, earlier, (failed, outcome) => {
      try {
        if (failed) throw outcome;
        this.#answer(mail, outcome);
      } catch (error) {
        this.#fail(mail, error);
      }
      this.#current = undefined;
    });
  }

  #answer(mail: Mail, answer: unknown): void {
    if (mail.cancelled) discard(answer);
    if (kindOf(answer) === 'value') return mail.resolve(answer);
    if (!mail.cancelled) return this.#stream(mail, answer);
    mail.complete();
  }

  #stream(mail: Mail, source: unknown): void {
    const task = this.newTask();
    let finished = false;
    const finish = (): void => {
      finished = true;
      task.unsubscribe();
    };
    const sink: Sink<unknown> = {
      get closed() {
        return task.closed || mail.asker?.closed === true;
      },
      streaming: () => mail.asker?.streaming?.(),
      next: (value) => mail.emit(value),
      error: (error) => (finish(), this.#fail(mail, error)),
      complete: () => (finish(), mail.complete()),
    };
    mail.progress.stopStream = sink.complete;
    task.add(() => {
      if (finished) return;
      // With no asker to get the CLOSED, the work would vanish in silence.
      if (!mail.asker) this.#reportCutShort(mail);
      this.#interrupt(mail);
    });
    if (task.closed) discard(source);
    else task.add(pipeAnswer(source, sink));
  }

  #interrupt(mail: Mail): void {
    mail.fail(this.#interruption());
    mail.context.runInAsyncScope(() => mail.progress.cancel());
  }

  /** Mail that has begun is no dead letter, because sending it again may not be safe. */
  #reportCutShort({ message }: Mail): void {
    const { name, report, lastFailure } = this.cell.status;
    const what = `Actor ${quote(name)} stopped or restarted before ${quote(message)} had ended.`;
    const advice = 'Await it with ask first, or use ctx.spawn for work that may be cut short.';
    report(failure('CLOSED', `${what} ${advice}`, lastFailure));
  }

  #interruption(): ActorwireError {
    const { name, lastFailure } = this.cell.status;
    const message = `Actor ${quote(name)} stopped or restarted before it answered.`;
    return failure('CLOSED', message, lastFailure);
  }

  #fail(mail: Mail, error: unknown): void {
    if (mail.cancelled && isAbortError(error)) return mail.complete();
    if (!mail.isAsk) this.cell.status.reportThrown(mail.message, error);
    const isSystemMessage = mail instanceof SystemMessage;
    // A worker's proxy only passes errors on. The worker says which of them are the actor's own.
    if (!this.ended && (isSystemMessage || !(FORWARD in this.actor))) {
      this.cell.supervise(error, isSystemMessage && mail.message === 'started');
    }
    mail.fail(error);
  }
}

/** The handle of a timer, a stream or other work. Users add teardowns to it, which may throw. */
class Task extends Subscription {
  readonly #status: Status;

  constructor(status: Status, onEnd: () => void) {
    super(onEnd);
    this.#status = status;
  }

  override unsubscribe(): void {
    try {
      super.unsubscribe();
    } catch (error) {
      this.#status.reportThrown('teardown', error);
    }
  }
}
