import { Emitter } from './emitter.js';
import { logError, type ActorwireError, type Report } from './errors.js';

/** An `errors$` stream, which logs what no one listens to. */
export class ErrorStream extends Emitter<ActorwireError> {
  // What a subscriber of this stream throws is only logged: reporting it here could loop.
  readonly errors$ = this.observe();

  readonly report: Report = (error) => (this.observed ? this.next(error) : logError(error));
}
