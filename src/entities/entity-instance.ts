import { Instance, type InstanceOwner } from '../actor/instance/instance.js';
import type { Mail } from '../actor/mailbox/mailbox.js';
import { kindOf } from '../core/answer.js';
import { failure, isTransient, type ActorwireError } from '../core/errors.js';
import { discard } from '../core/host-streams.js';
import type { Cancel } from '../core/sink.js';
import { quote } from '../core/text.js';
import { AsyncTurn } from './async-turn.js';
import type { EntityCall, SavedTurn } from './call.js';
import { CallMail } from './delivery.js';
import { Entity, type AnyEntity } from './entity.js';
import { isAnswer, type Outcome } from './once-records.js';
import type { OnceCall, PersistentState } from './persistent-state.js';
import { SavedAnswer } from './saved-answer.js';

// These are methods at run time, but no messages.
const RESERVED = new Set(Object.getOwnPropertyNames(Entity.prototype));

interface StateOwner extends InstanceOwner {
  readonly persistent: PersistentState | undefined;
  limitStart(): Cancel | undefined;
}

/** One entity object. Each of its turns, and each critical section, is a transaction on the state. */
export class EntityInstance extends Instance<StateOwner> {
  /** The latest turn that did not end at once. */
  #asyncTurn: AsyncTurn | undefined;

  /** The cell gives no turn before the state is loaded. */
  get #state(): PersistentState {
    return this.cell.persistent as PersistentState;
  }

  protected override runTurn(mail: Mail): unknown {
    const state = this.#state;
    const call = callOf(mail);
    // An answer to `ctx.self.ask` may be passed on to anyone, so it waits for the store too.
    if (!call && mail.asker && mail.isAsk) {
      mail.asker = new SavedAnswer(mail, mail.asker);
    }
    if (mail.asker instanceof SavedAnswer) mail.asker.begin(state);
    if (call?.saved) return this.#takeSaved(mail, call.saved);
    const known = call?.key === undefined ? undefined : state.records.find(call.key, mail.message);
    if (!known) return this.#transact(mail, undefined);
    // Failing the mail, instead of throwing, keeps a repeated error away from supervision.
    return 'error' in known ? void mail.fail(known.error) : known.value;
  }

  override runSection<T>(run: () => T): T {
    if (!this.#state.isInTurn) return this.#transact(undefined, run) as T;
    // A section that begins while a handler holds the entity is part of that handler's turn.
    const result = run();
    if (kindOf(result) !== 'promise') return result;
    return this.#asyncTurn?.join(result as PromiseLike<unknown>) as T;
  }

  #takeSaved(mail: Mail, saved: SavedTurn): unknown {
    const { actor } = this;
    if (!this.#state.ledger.isWanted(saved.row)) {
      // Either a turn has just removed this timer, or another process has set it.
      this.#state.compareVersions();
      return saved.ended();
    }
    if (typeof Reflect.get(actor, mail.message) === 'function')
      return this.#transact(mail, undefined);
    // A node with a later version of the class may have it, so this is no verdict, and no cause for a restart.
    const problem = `${actor.constructor.name} has no message ${quote(mail.message)}.`;
    return void mail.fail(failure('INVALID', problem));
  }

  /** Runs the handler of `mail`, or else `section`, and commits when that returns or resolves. */
  #transact(mail: Mail | undefined, section: (() => unknown) | undefined): unknown {
    const isStart = mail?.message === 'started' && !mail.isMessage;
    this.#state.beginTurn(isStart);
    let answer;
    try {
      answer = mail ? this.#handle(mail) : section?.();
    } catch (error) {
      return this.#abort(mail, error, false);
    }
    if (kindOf(answer) !== 'promise') return this.#commit(mail, answer, false);
    // A stop that runs out of time ends the instance in the middle of its turn.
    const task = this.newTask();
    if (isStart) task.add(this.cell.limitStart());
    task.add(() => this.ended && this.#state.rollBack(true));
    return (this.#asyncTurn = new AsyncTurn()).finish(
      answer as PromiseLike<unknown>,
      (result) => (task.unsubscribe(), this.#commit(mail, result, true)),
      (error) => (task.unsubscribe(), this.#abort(mail, error, true)),
    );
  }

  #handle(mail: Mail): unknown {
    const call = callOf(mail);
    if (call?.kind === 'alarm') return this.#ring(mail);
    if (call?.kind === 'delete') return this.#state.delete();
    if (call?.saved) this.#state.take(call.saved.row);
    if (!RESERVED.has(mail.message)) return super.runTurn(mail);
    throw failure('INVALID', `An entity has no message ${quote(mail.message)}.`);
  }

  #ring(mail: Mail): unknown {
    const state = this.#state;
    const entity = this.actor as AnyEntity;
    if (mail.args.length === 0) state.fence();
    // The store showed an alarm that this entity lacks. Either it has just run, or another process set it.
    if (!state.isAlarmDue) return state.compareVersions();
    if (!hasOwnAlarm(entity)) {
      // The alarm stays, since a node with a later version of the class may be able to run it.
      return void mail.fail(
        failure('INVALID', `${entity.constructor.name} has no alarm() method.`),
      );
    }
    state.takeAlarm();
    return entity['alarm']();
  }

  #commit(mail: Mail | undefined, answer: unknown, wasAsync: boolean): unknown {
    if (this.ended) return answer;
    const call = callOf(mail);
    const once = onceOf(call, { value: answer });
    const saved = call?.saved;
    const isStream = kindOf(answer) !== 'value';
    try {
      if (mail && isStream && (once ?? saved)) throw cannotStream(mail.message, saved);
      this.#commitFor(mail, call, once);
    } catch (error) {
      this.#state.rollBack(wasAsync);
      discard(answer);
      throw error;
    }
    if (isStream && mail?.asker instanceof SavedAnswer) mail.asker.beginStream();
    saved?.ended();
    return answer;
  }

  #abort(mail: Mail | undefined, error: unknown, wasAsync: boolean): undefined {
    // An abandoned handler fails at its next setState. Its caller has been seen to, so that is no news.
    if (this.ended && mail instanceof CallMail && isTransient(error)) return undefined;
    if (this.ended) throw error;
    this.#state.rollBack(wasAsync);
    const call = callOf(mail);
    const once = isAnswer(error) ? onceOf(call, { error }) : undefined;
    if (once) this.#commitFor(mail, call, once);
    if (call?.saved) call.saved.isRefused = isAnswer(error);
    throw error;
  }

  #commitFor(
    mail: Mail | undefined,
    call: EntityCall | undefined,
    once: OnceCall | undefined,
  ): void {
    const hasChanged = this.#state.commit(call !== undefined, once);
    if (hasChanged && mail?.asker instanceof SavedAnswer) mail.asker.noteChange();
  }
}

/** It goes by the prototype that declares its members, since each build has its own `Entity` class. */
function hasOwnAlarm(entity: object): boolean {
  let holder = entity;
  while (!Object.hasOwn(holder, 'alarm')) holder = Object.getPrototypeOf(holder) as object;
  return !Object.hasOwn(holder, 'clearAlarm') || !Object.hasOwn(holder, 'deleteState');
}

function callOf(mail: Mail | undefined): EntityCall | undefined {
  return mail instanceof CallMail ? mail.call : undefined;
}

function onceOf(call: EntityCall | undefined, outcome: Outcome): OnceCall | undefined {
  return call?.key === undefined ? undefined : { key: call.key, message: call.message, outcome };
}

function cannotStream(message: string, saved: SavedTurn | undefined): ActorwireError {
  const limit = saved
    ? 'so it cannot take effect in the one commit of a saved message'
    : 'which once cannot save with the state';
  const problem = `${quote(message)} answers with a stream, ${limit}.`;
  return failure('INVALID', `${problem} Return a value or a promise from it.`);
}
