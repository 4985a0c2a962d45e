import { Actor } from '../actor/actor.js';
import { instanceOf } from '../actor/cell/cell.js';
import { checkTime, stateOf, stateToChange, type EntityContext } from './entity-context.js';

/**
 * An actor with an id and a saved state, which runs only while it is in use. Each message is a
 * transaction: its changes are saved before it is answered, or none of them is made.
 * @typeParam Self - The subclass itself, which types `this.ctx.self`.
 */
export abstract class Entity<Self, State> extends Actor<Self> {
  /** Only carries the type, for `spawnEntities` to infer. */
  declare readonly '~state'?: [State];

  /** As an actor's, with saved messages and timers too. */
  protected override get ctx(): EntityContext<Self> {
    return super.ctx as EntityContext<Self>;
  }

  /** The id that was given to `get`. It is there from `started` on. */
  protected get id(): string {
    return stateOf(instanceOf(this)).id;
  }

  /** The state, with the changes of this turn. It is frozen: give a changed copy to `setState`. */
  protected get state(): Readonly<State> {
    return stateOf(instanceOf(this)).value as State;
  }

  /** Replaces the state. It is checked against the schema when the turn ends. */
  protected setState(state: Readonly<State>): void {
    stateToChange(instanceOf(this)).set(state);
  }

  /** Deletes the saved state, the alarm and the timers. From then on the entity is like one that was never used. */
  protected deleteState(): void {
    stateToChange(instanceOf(this)).delete();
  }

  /**
   * Has `alarm` run at `time`, also if the entity has stopped by then. It replaces an earlier alarm.
   * @param time - A date, or milliseconds since 1970.
   */
  protected setAlarm(time: number | Date): void {
    stateToChange(instanceOf(this)).setAlarm(checkTime(time));
  }

  /** Cancels the alarm, if there is one. */
  protected clearAlarm(): void {
    stateToChange(instanceOf(this)).setAlarm(undefined);
  }

  /** Runs as a turn when the alarm is due, at least once. If it throws, it is tried again later. */
  protected alarm(): void | Promise<void> {}
}

/** An entity of any class. A state of `any` would admit only objects, since `Readonly<any>` is one. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- `Self` is invariant, so only `any` admits every entity.
export type AnyEntity = Entity<any, NonNullable<unknown> | null | undefined>;
