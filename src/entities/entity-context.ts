import { createHash } from 'node:crypto';
import { ActorContext, type ActorSystem } from '../actor/actor.js';
import type { Cell } from '../actor/cell/cell.js';
import type { MessageArgs, MessageName } from '../actor/index.js';
import type { Instance } from '../actor/instance/instance.js';
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { quote } from '../core/text.js';
import { tracing } from '../core/tracing.js';
import { CallMail } from './delivery.js';
import type { EntityRef } from './entity-ref.js';
import type { Courier, Postbox } from './messages/courier.js';
import { newMessageId, seal } from './messages/envelope.js';
import type { PersistentState } from './persistent-state.js';
import { escapeText } from './stores/operations.js';

const MAX_KEY_LENGTH = 1000;

/** The ids of turns that no saved message began. */
const messageIds = new WeakMap<object, string>();

/** What an entity can do besides answering: all that an actor can, and what is saved with its state. */
export class EntityContext<Self> extends ActorContext<Self> {
  readonly #instance: Instance<Cell>;
  readonly #own: Postbox;

  /** @internal */
  constructor(instance: Instance<Cell>, system: ActorSystem, own: Postbox) {
    super(instance, system);
    this.#instance = instance;
    this.#own = own;
  }

  /**
   * A key for an outside effect. It is the same in every attempt of a saved message, of a timer, and
   * of a call with `once`. Any other call has a new one each time that it is made.
   */
  get messageId(): string {
    const mail = this.#instance.currentMail;
    const call = mail instanceof CallMail ? mail.call : undefined;
    if (call?.saved) return call.saved.row.messageId;
    if (call?.key !== undefined) {
      const parts = JSON.stringify([this.#own.settings.name, call.id, call.key]);
      return createHash('sha256').update(parts).digest('base64url');
    }
    const turn = call ?? mail ?? {};
    const messageId = messageIds.get(turn) ?? newMessageId();
    messageIds.set(turn, messageId);
    return messageId;
  }

  /** The time of each timer by its key, with the changes of this turn. One that is running has left it. */
  get scheduled(): ReadonlyMap<string, number> {
    return stateOf(this.#instance).ledger.scheduled;
  }

  /** When the alarm is due, with the changes of this turn. */
  get alarmTime(): number | undefined {
    return stateOf(this.#instance).alarmTime;
  }

  /**
   * Saves a message with this turn's state, or not at all. It takes effect exactly once, after this
   * entity's earlier messages to that receiver. The two must share a store.
   */
  send<A, Name extends MessageName<A>>(
    receiver: EntityRef<A>,
    message: Name,
    ...args: MessageArgs<A, Name>
  ): void {
    const postbox = (receiver as Partial<EntityRef<A>> | undefined)?.postbox;
    checkOption('receiver', receiver, postbox !== undefined, "an entity's address, from get()");
    const state = stateToChange(this.#instance);
    const courier = this.#courierTo(receiver.postbox);
    const { id } = receiver;
    state.post(
      {
        ...courier.keyOf(id),
        messageId: newMessageId(),
        sender: JSON.stringify([this.#own.settings.address, state.id]),
        timer: undefined,
        time: 0,
        data: this.#seal(message, args, receiver.postbox),
      },
      () => courier.wakeups.expectBy(id, 0),
    );
  }

  /**
   * Saves a message to this entity that takes effect once, at `time`, also if the entity has stopped
   * by then. It replaces the timer that has the same key.
   * @param time - A date, or milliseconds since 1970.
   */
  schedule<Name extends MessageName<Self>>(
    key: string,
    time: number | Date,
    message: Name,
    ...args: MessageArgs<Self, Name>
  ): void {
    const [timer, at] = [checkKey(key), Math.max(checkTime(time), 0)];
    const state = stateToChange(this.#instance);
    const courier = this.#courierTo(this.#own);
    state.post(
      {
        ...courier.keyOf(state.id),
        messageId: newMessageId(),
        sender: undefined,
        timer,
        time: at,
        data: this.#seal(message, args, this.#own),
      },
      () => courier.wakeups.expectBy(state.id, at),
    );
  }

  /** Removes the timer that has this key, if there is one. It then never runs, even if it is due. */
  unschedule(key: string): void {
    stateToChange(this.#instance).unschedule(checkKey(key));
  }

  #courierTo({ courier, settings }: Postbox): Courier {
    const own = this.#own;
    const [from, to] = [own.settings.name, settings.name].map((name) => quote(name));
    if (!own.courier || !courier) {
      const problem = `The store of ${own.courier ? to : from} cannot save messages or timers.`;
      const advice = 'Use memoryStore, sqliteStore, postgresStore or redisStore.';
      throw failure('INVALID', `${problem} ${advice}`);
    }
    if (courier.messages.store === own.courier.messages.store) return courier;
    const problem = `${from} cannot send to ${to}, since one commit cannot reach two stores.`;
    throw failure('INVALID', `${problem} Give both the same store object.`);
  }

  #seal(message: string, args: readonly unknown[], { settings }: Postbox): string {
    checkOption('message', message, typeof message === 'string', 'the name of a method');
    const span = tracing.tracer?.start('send', message, undefined, settings.name);
    span?.end();
    return seal({ message, args, trace: span?.carrier });
  }
}

/** @internal The instance is missing while the entity's constructor runs. */
export function stateOf(instance: Instance<Cell> | undefined): PersistentState {
  const state = (instance?.cell as { persistent?: PersistentState } | undefined)?.persistent;
  if (state) return state;
  const advice = 'Start entities with spawnEntities, and use them from started() on.';
  throw failure('INVALID', `The id and state of this entity are not there yet. ${advice}`);
}

/** @internal */
export function stateToChange(instance: Instance<Cell> | undefined): PersistentState {
  const state = stateOf(instance);
  if (!instance?.ended) return state;
  throw failure('CLOSED', 'An entity that has stopped or restarted cannot change its state.');
}

/** @internal Gives whole milliseconds since 1970. */
export function checkTime(time: number | Date): number {
  const at = time instanceof Date ? time.getTime() : time;
  const isTime = typeof at === 'number' && !Number.isNaN(new Date(at).getTime());
  checkOption('time', at, isTime, 'a date or milliseconds since 1970');
  return Math.ceil(at);
}

function checkKey(key: string): string {
  const holds = typeof key === 'string' && key.length <= MAX_KEY_LENGTH;
  checkOption('key', key, holds, `a string of at most ${MAX_KEY_LENGTH} characters`);
  return escapeText(key);
}
