import type { Subscription } from 'rxjs';
import { kindOf, pipeAnswer } from '../core/answer.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { discard } from '../core/host-streams.js';
import { isAbortError, LazySignal } from '../core/lazy-signal.js';
import type { Sink } from '../core/sink.js';
import { quote } from '../core/text.js';
import { FORWARD, HOST, type AnyActor } from './actor.js';
import type { Cell } from './cell.js';
import { ActorContext } from './context.js';
import { Lock, type Section } from './lock.js';
import { Chore, type Mail } from './mail.js';
import { Task } from './task.js';

/** One actor object and the work that it has under way. A restart ends it and builds another. */
export class Instance {
  /** The mail whose turn it is. */
  #current: Mail | undefined;
  // Built on first use, so that an idle actor stays small.
  #context: ActorContext<unknown> | undefined;
  #lock: Lock | undefined;
  #tasks: Set<Subscription> | undefined;
  #lifetime: LazySignal | undefined;
  hasStarted = false;
  ended = false;

  constructor(
    readonly cell: Cell,
    readonly actor: AnyActor,
  ) {
    if (typeof actor !== 'object' || actor === null || !(HOST in actor) || actor[HOST]) {
      throw failure('INVALID', 'A factory must return a new instance of an Actor each time.');
    }
    actor[HOST] = this;
  }

  get context(): ActorContext<unknown> {
    return (this.#context ??= new ActorContext(this));
  }

  get lock(): Lock {
    if (!this.#lock) {
      this.#lock = new Lock(this.cell);
      if (this.ended) this.#lock.close(() => this.#interruption());
    }
    return this.#lock;
  }

  /** Who has the actor to itself now. */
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

  /** Whether someone waits for the answer to the current message. */
  get isAsked(): boolean {
    return this.#current?.isAsk ?? false;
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
    const task: Subscription = new Task(this.cell, () => void this.#tasks?.delete(task));
    if (this.ended) task.unsubscribe();
    else (this.#tasks ??= new Set()).add(task);
    return task;
  }

  handle(mail: Mail): void {
    this.#current = mail;
    const earlier = this.#lock?.lastWaiting;
    try {
      const answer = this.cell.runTurn(this, mail);
      if (kindOf(answer) !== 'promise') this.#answer(mail, answer);
      else return this.#hold(mail, answer as PromiseLike<unknown>, earlier);
    } catch (error) {
      this.#fail(mail, error);
    }
    this.#current = undefined;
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
    if (kindOf(answer) === 'value') mail.resolve(answer);
    else if (mail.cancelled) discard(answer);
    else this.#stream(mail, answer);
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
      next: (value) => mail.asker?.next(value),
      error: (error) => (finish(), this.#fail(mail, error)),
      complete: () => (finish(), mail.complete()),
    };
    mail.progress.stopStream = finish;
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
    mail.progress.cancel();
  }

  /** It is no dead letter: it has begun, so sending it again may not be safe. */
  #reportCutShort({ message }: Mail): void {
    const { name, runtime, lastFailure } = this.cell;
    const what = `Actor ${quote(name)} stopped or restarted before ${quote(message)} had ended.`;
    const advice = 'Await it with ask first, or use ctx.spawn for work that may be cut short.';
    runtime.errors.report(failure('CLOSED', `${what} ${advice}`, lastFailure));
  }

  #interruption(): ActorwireError {
    return failure(
      'CLOSED',
      `Actor ${quote(this.cell.name)} stopped or restarted before it answered.`,
      this.cell.lastFailure,
    );
  }

  #fail(mail: Mail, error: unknown): void {
    if (mail.cancelled && isAbortError(error)) return;
    if (!mail.isAsk) this.cell.report(mail.message, error);
    const isChore = mail instanceof Chore;
    // A stand-in only passes errors on. Its worker says which of them are the actor's own.
    if (!this.ended && (isChore || !(FORWARD in this.actor))) {
      this.cell.supervise(error, isChore && mail.message === 'started');
    }
    mail.fail(error);
  }
}
