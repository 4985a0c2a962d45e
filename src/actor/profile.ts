import type { Observable } from 'rxjs';
import { failure, type ActorwireError } from '../core/errors.js';
import { quote, reasonOf } from '../core/text.js';
import type { ActorState } from './addr.js';
import type { Runtime } from './runtime.js';
import { Scheduled } from './scheduler.js';
import { StateStream } from './state-stream.js';

/** What a cell shows of itself: its name, its state and its errors. */
export abstract class Profile extends Scheduled {
  name = '';
  state: ActorState = 'starting';
  #states: StateStream | undefined;

  constructor(
    readonly runtime: Runtime,
    readonly askTimeout: number,
  ) {
    super();
  }

  /** What keeps the actor from taking mail, for the message of a timeout. */
  abstract get obstacle(): string;

  get state$(): Observable<ActorState> {
    return (this.#states ??= new StateStream(this.state, this.runtime.errors.report)).state$;
  }

  report(where: string, error: unknown): void {
    const message = `Actor ${quote(this.name)} failed in ${quote(where)}: ${reasonOf(error)}`;
    this.runtime.errors.report(failure('FAILED', message, error));
  }

  waitedTooLong(waiter: string): ActorwireError {
    return failure(
      'TIMEOUT',
      `${waiter} waited ${this.askTimeout} ms for actor ${quote(this.name)}, which ${this.obstacle}. ` +
        'If that awaits this very call, return an Observable from it instead; else raise askTimeout.',
    );
  }

  protected setState(state: ActorState): void {
    if (this.state === state) return;
    this.state = state;
    this.#states?.next(state);
  }
}
