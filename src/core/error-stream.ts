import { Subject } from 'rxjs';
import { logError, type ActorwireError, type Report } from './errors.js';
import { guarded } from './guarded.js';

/** An `errors$` stream, which logs what no one listens to. */
export class ErrorStream extends Subject<ActorwireError> {
  // What a subscriber of this stream throws is only logged, since reporting it here could loop.
  readonly errors$ = guarded(this);

  readonly report: Report = (error) => (this.observed ? this.next(error) : logError(error));
}
