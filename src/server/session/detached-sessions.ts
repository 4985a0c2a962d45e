import { Deadlines, type Deadline } from '../../core/deadlines.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import type { Limits } from '../options.js';

/** A session whose client is away. */
export interface Detached {
  /** The size of the answers that wait in it. Its requests go on while it is away. */
  readonly replyBytes: number;
  end(): void;
  report(error: ActorwireError): void;
}

interface Place {
  readonly deadline: Deadline<Detached>;
  bytes: number;
}

/** The sessions that wait for their client to come back. Past a limit, one is ended. */
export class DetachedSessions {
  /** The one that has been away longest comes first. */
  readonly #places = new Map<Detached, Place>();
  readonly #deadlines: Deadlines<Detached>;
  #bytes = 0;

  constructor(private readonly limits: Pick<Limits, 'maxParked' | 'maxParkedBytes' | 'replay'>) {
    this.#deadlines = new Deadlines(limits.replay.maxAge, (session) => session.end());
  }

  add(session: Detached): void {
    this.#places.set(session, { deadline: this.#deadlines.add(session), bytes: 0 });
    this.weigh(session);
    if (this.#places.size > this.limits.maxParked) this.#places.keys().next().value?.end();
  }

  remove(session: Detached): void {
    const place = this.#places.get(session);
    if (!place) return;
    this.#places.delete(session);
    this.#deadlines.remove(place.deadline);
    this.#bytes -= place.bytes;
  }

  /** Counts a session's waiting answers again, and ends it if they no longer fit. */
  weigh(session: Detached): void {
    const place = this.#places.get(session);
    if (!place) return;
    this.#bytes += session.replyBytes - place.bytes;
    place.bytes = session.replyBytes;
    if (this.#bytes <= this.limits.maxParkedBytes) return;
    session.end();
    session.report(
      failure('OVERLOADED', 'A session was ended: answers that wait are over maxParkedBytes.'),
    );
  }
}
