import { Actor } from '../actor/actor.js';
import { instanceOf } from '../actor/cell/cell.js';
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import type { PersistentState } from './persistent-state.js';

/**
 * An actor with an id and a saved state, which runs only while it is in use. Each message is a
 * transaction: its changes are saved before it is answered, or none of them is made.
 * @typeParam Self - The subclass itself, which types `this.ctx.self`.
 */
export abstract class Entity<Self, State> extends Actor<Self> {
  /** Only carries the type, for `spawnEntities` to infer. */
  declare readonly '~state'?: [State];

  /** The id that was given to `get`. It is there from `started` on. */
  protected get id(): string {
    return stateOf(this).id;
  }

  /** The state, with the changes of this turn. It is frozen: give a changed copy to `setState`. */
  protected get state(): Readonly<State> {
    return stateOf(this).value as State;
  }

  /** Replaces the state. It is checked against the schema when the turn ends. */
  protected setState(state: Readonly<State>): void {
    stateToChange(this).set(state);
  }

  /** Deletes the saved state and the alarm. From then on the entity is like one that was never used. */
  protected deleteState(): void {
    stateToChange(this).delete();
  }

  /**
   * Has `alarm` run at `time`, also if the entity has stopped by then. It replaces an earlier alarm.
   * @param time - A date, or milliseconds since 1970.
   */
  protected setAlarm(time: number | Date): void {
    const at = time instanceof Date ? time.getTime() : time;
    const isTime = typeof at === 'number' && !Number.isNaN(new Date(at).getTime());
    checkOption('time', at, isTime, 'a date or milliseconds since 1970');
    stateToChange(this).setAlarm(Math.ceil(at));
  }

  /** Cancels the alarm, if there is one. */
  protected clearAlarm(): void {
    stateToChange(this).setAlarm(undefined);
  }

  /** Runs as a turn when the alarm is due, at least once. If it throws, it is tried again later. */
  protected alarm(): void | Promise<void> {}
}

/** An entity of any class. A state of `any` would admit only objects, since `Readonly<any>` is one. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- `Self` is invariant, so only `any` admits every entity.
export type AnyEntity = Entity<any, NonNullable<unknown> | null | undefined>;

/** The type of an entity's state. */
export type EntityState<A> = A extends { readonly '~state'?: [infer State] } ? State : never;

function stateOf(entity: AnyEntity): PersistentState {
  // The instance is missing while the constructor runs.
  const cell: unknown = instanceOf(entity)?.cell;
  const state = (cell as { readonly persistent?: PersistentState } | undefined)?.persistent;
  if (state) return state;
  const advice = 'Start entities with spawnEntities, and use them from started() on.';
  throw failure('INVALID', `The id and state of this entity are not there yet. ${advice}`);
}

function stateToChange(entity: AnyEntity): PersistentState {
  const state = stateOf(entity);
  if (!instanceOf(entity).ended) return state;
  throw failure('CLOSED', 'An entity that has stopped or restarted cannot change its state.');
}
