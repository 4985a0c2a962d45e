import { Subject } from 'rxjs';
import { logError, type ActorwireError, type Report } from './errors.js';
import { guarded } from './guarded.js';

/** An `errors$` stream, which logs what no one listens to. */
export class ErrorStream extends Subject<ActorwireError> {
  // What a subscriber of this stream throws is only logged, since reporting it here could loop.
  readonly errors$ = guarded(this);

  /** Every error too, for the inspector. A subscriber of this one does not stop the logging. */
  readonly copies = new Subject<ActorwireError>();

  readonly report: Report = (error) => {
    this.copies.next(error);
    if (this.observed) this.next(error);
    else logError(error);
  };
}
