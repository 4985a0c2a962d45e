import { of, type Observable } from 'rxjs';
import { failure, type Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';
import { OrderedSubject } from '../core/ordered-subject.js';
import { quote, reasonOf } from '../core/text.js';

/** Where an actor is in its life. A restart goes through `restarting` and `starting`. */
export type ActorState = 'starting' | 'running' | 'restarting' | 'stopping' | 'stopped';

/** What an actor shows of itself: its name, its state and its errors. */
export class Status {
  name = '';
  state: ActorState = 'starting';
  /** Why the actor restarts or has stopped, if an error led to that. */
  lastFailure: unknown;
  /** It is built on first use, so that an idle actor stays small. */
  #changes: { subject: OrderedSubject<ActorState>; state$: Observable<ActorState> } | undefined;

  /** @param report - Sends an error to the system's `errors$`. */
  constructor(readonly report: Report) {}

  get state$(): Observable<ActorState> {
    if (!this.#changes) {
      const subject = new OrderedSubject<ActorState>();
      subject.next(this.state);
      this.#changes = { subject, state$: this.#observe(subject) };
    }
    return this.#changes.state$;
  }

  set(state: ActorState): void {
    if (this.state === state) return;
    this.state = state;
    this.#changes?.subject.next(state);
  }

  /** Reports what the actor's code threw in the handler, hook or timer that `where` names. */
  reportThrown(where: string, error: unknown): void {
    const message = `Actor ${quote(this.name)} failed in ${quote(where)}: ${reasonOf(error)}`;
    this.report(failure('FAILED', message, error));
  }

  #observe(changes: OrderedSubject<ActorState>): Observable<ActorState> {
    return new Guarded((subscriber) => {
      const [state] = changes.latest ?? [this.state];
      if (state === 'stopped') return of(state).subscribe(subscriber);
      const subscription = changes.subscribe((next) => {
        subscriber.next(next);
        if (next === 'stopped') subscriber.complete();
      });
      subscriber.next(state);
      return subscription;
    }, this.report);
  }
}
