import { of, type Observable } from 'rxjs';
import type { Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';
import { OrderedSubject } from '../core/ordered-subject.js';
import type { ActorState } from './addr.js';

/** The changes of one actor's state. It is built on first use, so that an idle actor stays small. */
export class StateStream {
  readonly #states = new OrderedSubject<ActorState>();
  readonly state$: Observable<ActorState>;

  constructor(current: ActorState, report: Report) {
    const states = this.#states;
    states.next(current);
    this.state$ = new Guarded((subscriber) => {
      const [state] = states.latest ?? [current];
      if (state === 'stopped') return of(state).subscribe(subscriber);
      const subscription = states.subscribe((next) => {
        subscriber.next(next);
        if (next === 'stopped') subscriber.complete();
      });
      subscriber.next(state);
      return subscription;
    }, report);
  }

  next(state: ActorState): void {
    this.#states.next(state);
  }
}
