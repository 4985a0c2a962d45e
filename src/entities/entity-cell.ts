import { Cell } from '../actor/cell/cell.js';
import type { Instance } from '../actor/instance/instance.js';
import type { Mail } from '../actor/mailbox/mail.js';
import { kindOf } from '../core/answer.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { discard } from '../core/host-streams.js';
import { quote } from '../core/text.js';
import { AsyncTurn } from './async-turn.js';
import { CallMail } from './delivery.js';
import { Entity, type AnyEntity } from './entity.js';
import { isTransient } from './errors.js';
import { isAnswer, type Outcome } from './once-records.js';
import type { Settings } from './options.js';
import type { OnceCall, PersistentState } from './persistent-state.js';
import { SavedAnswer } from './saved-answer.js';

// These are methods at run time, but no messages.
const RESERVED = new Set(Object.getOwnPropertyNames(Entity.prototype));

/** The actor of one entity. It starts once the state is loaded, and makes each turn a transaction. */
export class EntityCell extends Cell {
  persistent: PersistentState | undefined;
  /** Whether `started` has ever succeeded. */
  hasRun = false;
  readonly #onStopped: () => void;
  /** The latest turn that did not end at once. */
  #asyncTurn: AsyncTurn | undefined;

  constructor(
    parent: Cell,
    factory: () => AnyEntity,
    settings: Settings,
    id: string,
    onStopped: () => void,
  ) {
    super(parent.runtime, parent, factory, { ...settings.actor, name: `${settings.name}/${id}` });
    this.#onStopped = onStopped;
  }

  override step(): boolean {
    this.hasRun ||= this.status.state === 'running';
    if (this.persistent) return super.step();
    this.mailbox.startDeadlines();
    return false;
  }

  override runTurn(instance: Instance, mail: Mail): unknown {
    const state = this.persistent as PersistentState;
    // An answer to `ctx.self.ask` may be passed on to anyone, so it waits for the store too.
    if (mail.asker && !(mail instanceof CallMail) && mail.isAsk) {
      mail.asker = new SavedAnswer(mail, mail.asker);
    }
    if (mail.asker instanceof SavedAnswer) mail.asker.begin(state);
    const key = mail instanceof CallMail ? mail.call.key : undefined;
    const known = key === undefined ? undefined : state.records.find(key, mail.message);
    if (!known) return this.#transact(instance, mail, undefined);
    // Failing the mail, instead of throwing, keeps a repeated error away from supervision.
    return 'error' in known ? void mail.fail(known.error) : known.value;
  }

  override runSection<T>(instance: Instance, run: () => T): T {
    if (!this.persistent?.isInTurn) return this.#transact(instance, undefined, run) as T;
    // A section that begins while a handler holds the entity is part of that handler's turn.
    const result = run();
    if (kindOf(result) !== 'promise') return result;
    return this.#asyncTurn?.join(result as PromiseLike<unknown>) as T;
  }

  override terminate(cause?: unknown): Promise<boolean> {
    this.persistent?.rollBack(true);
    return super.terminate(cause);
  }

  /** A call that a stop leaves in the mailbox is not lost: it goes to the entity's next start. */
  override deadLetter(mail: Mail, error: ActorwireError): void {
    if (mail instanceof CallMail && this.mailbox.refusal) mail.trace?.end();
    else super.deadLetter(mail, error);
  }

  override leaveParent(): void {
    super.leaveParent();
    this.#onStopped();
  }

  /** Runs the handler of `mail`, or else `section`, and commits when that returns or resolves. */
  #transact(
    instance: Instance,
    mail: Mail | undefined,
    section: (() => unknown) | undefined,
  ): unknown {
    (this.persistent as PersistentState).isInTurn = true;
    let answer;
    try {
      answer = mail ? this.#handle(instance, mail) : section?.();
    } catch (error) {
      return this.#abort(instance, mail, error, false);
    }
    if (kindOf(answer) !== 'promise') return this.#commit(instance, mail, answer, false);
    // A stop that runs out of time ends the instance in the middle of its turn.
    const task = instance.newTask();
    task.add(() => instance.ended && this.persistent?.rollBack(true));
    return (this.#asyncTurn = new AsyncTurn()).finish(
      answer as PromiseLike<unknown>,
      (result) => (task.unsubscribe(), this.#commit(instance, mail, result, true)),
      (error) => (task.unsubscribe(), this.#abort(instance, mail, error, true)),
    );
  }

  #handle(instance: Instance, mail: Mail): unknown {
    if (mail instanceof CallMail && mail.call.kind === 'alarm') {
      return this.#ring(instance.actor as AnyEntity);
    }
    if (!RESERVED.has(mail.message)) return super.runTurn(instance, mail);
    throw failure('INVALID', `An entity has no message ${quote(mail.message)}.`);
  }

  #ring(entity: AnyEntity): unknown {
    const state = this.persistent as PersistentState;
    // The store showed an alarm. Either it has just run, or another process has set it.
    if ((state.alarm ?? Infinity) > Date.now()) return state.verify();
    state.setAlarm(undefined);
    return entity['alarm']();
  }

  #commit(instance: Instance, mail: Mail | undefined, answer: unknown, wasAsync: boolean): unknown {
    if (instance.ended) return answer;
    const once = onceOf(mail, { value: answer });
    const isStream = kindOf(answer) !== 'value';
    try {
      if (once && isStream) throw streamedOnce(once.message);
      this.persistent?.commit(mail instanceof CallMail, once);
    } catch (error) {
      this.persistent?.rollBack(wasAsync);
      discard(answer);
      throw error;
    }
    if (isStream && mail?.asker instanceof SavedAnswer) mail.asker.beginStream();
    return answer;
  }

  #abort(instance: Instance, mail: Mail | undefined, error: unknown, wasAsync: boolean): undefined {
    // An abandoned handler fails at its next setState. Its caller has been seen to, so that is no news.
    if (instance.ended && mail instanceof CallMail && isTransient(error)) return undefined;
    if (instance.ended) throw error;
    this.persistent?.rollBack(wasAsync);
    const once = isAnswer(error) ? onceOf(mail, { error }) : undefined;
    if (once) this.persistent?.commit(true, once);
    throw error;
  }
}

function onceOf(mail: Mail | undefined, outcome: Outcome): OnceCall | undefined {
  if (!(mail instanceof CallMail) || mail.call.key === undefined) return undefined;
  return { key: mail.call.key, message: mail.message, outcome };
}

function streamedOnce(message: string): ActorwireError {
  const problem = `${quote(message)} answers with a stream, which once cannot save with the state.`;
  return failure('INVALID', `${problem} Return a value or a promise from it.`);
}
