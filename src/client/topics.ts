import type { Observable } from 'rxjs';
import type { ClientFrame, WantedTopic } from '../channel/client-frames.js';
import type { Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';
import { Mirror } from './mirror.js';

interface Membership<T> {
  /** Tells this subscription from an earlier one to the same topic, whose frames may still arrive. */
  readonly id: number;
  readonly mirror: Mirror<T>;
  observers: number;
  confirmed: boolean;
}

/** The topics that someone observes: one subscription on the wire for each, however many observe it. */
export class Topics<T> {
  readonly #memberships = new Map<string, Membership<T>>();
  readonly #report: Report;
  readonly #post: (frame: ClientFrame) => void;
  #lastId = 0;
  #ended = false;

  constructor(report: Report, post: (frame: ClientFrame) => void) {
    this.#report = report;
    this.#post = post;
  }

  get wanted(): WantedTopic[] {
    return [...this.#memberships].map(([topic, { id, mirror }]) => ({
      topic,
      id,
      synced: mirror.synced,
    }));
  }

  observe<V>(topic: string, view: (mirror: Mirror<T>) => Observable<V>): Observable<V> {
    return new Guarded((subscriber) => {
      if (this.#ended) return subscriber.complete();
      const membership = this.#memberships.get(topic) ?? this.#join(topic);
      membership.observers++;
      view(membership.mirror).subscribe(subscriber);
      return () => {
        if (--membership.observers > 0 || this.#memberships.get(topic) !== membership) return;
        this.#memberships.delete(topic);
        this.#post({ t: 'unsubscribe', topic });
      };
    }, this.#report);
  }

  mirrorOf(topic: string): Mirror<T> | undefined {
    const membership = this.#memberships.get(topic);
    return membership?.confirmed ? membership.mirror : undefined;
  }

  /** The server's answer to a subscription. */
  decide(topic: string, id: number, denial?: Error): void {
    const membership = this.#memberships.get(topic);
    if (membership?.id !== id) return;
    membership.confirmed = true;
    if (!denial) return;
    this.#memberships.delete(topic);
    membership.mirror.end(denial);
  }

  forgetSnapshots(): void {
    for (const { mirror } of this.#memberships.values()) mirror.synced = false;
  }

  end(): void {
    this.#ended = true;
    const memberships = [...this.#memberships.values()];
    this.#memberships.clear();
    for (const { mirror } of memberships) mirror.end();
  }

  #join(topic: string): Membership<T> {
    const id = ++this.#lastId;
    const membership = { id, mirror: new Mirror<T>(this.#report), observers: 0, confirmed: false };
    this.#memberships.set(topic, membership);
    this.#post({ t: 'subscribe', topic, id });
    return membership;
  }
}
