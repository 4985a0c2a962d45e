import { Deadlines, type Deadline } from '../../core/deadlines.js';
import { failure } from '../../core/errors.js';
import type { Limits } from '../options.js';
import type { Session } from './session.js';

interface Place {
  readonly deadline: Deadline<Session>;
  bytes: number;
}

/** The sessions that wait for their client to come back. Past a limit, one is ended. */
export class Parking {
  /** The one away longest comes first. */
  readonly #places = new Map<Session, Place>();
  readonly #deadlines: Deadlines<Session>;
  readonly #limits: Limits;
  #bytes = 0;

  constructor(limits: Limits) {
    this.#limits = limits;
    this.#deadlines = new Deadlines(limits.replay.maxAge, (session) => session.end());
  }

  add(session: Session): void {
    this.#places.set(session, { deadline: this.#deadlines.add(session), bytes: 0 });
    this.weigh(session);
    if (this.#places.size > this.#limits.maxParked) this.#places.keys().next().value?.end();
  }

  remove(session: Session): void {
    const place = this.#places.get(session);
    if (!place) return;
    this.#places.delete(session);
    this.#deadlines.remove(place.deadline);
    this.#bytes -= place.bytes;
  }

  /** Counts the answers that wait in a session, whose requests go on while it is away. */
  weigh(session: Session): void {
    const place = this.#places.get(session);
    if (!place) return;
    const bytes = session.usedRequests?.replies.bytes ?? 0;
    this.#bytes += bytes - place.bytes;
    place.bytes = bytes;
    if (this.#bytes <= this.#limits.maxParkedBytes) return;
    session.end();
    session.report(
      failure('OVERLOADED', 'A session was ended: answers that wait are over maxParkedBytes.'),
    );
  }
}
