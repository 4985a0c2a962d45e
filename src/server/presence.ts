import type { Observable, Subscriber } from 'rxjs';
import type { Report } from '../core/errors.js';
import { macrotask } from '../core/event-loop.js';
import { Guarded } from '../core/guarded.js';

/** Someone who is connected, to any node. */
export interface Presence<Identity = unknown> {
  /** As `Peer.id`. */
  readonly id: string;
  /** As `Peer.identity`. From another node it has been through JSON. */
  readonly identity: Identity;
}

export interface PresenceChange extends Presence {
  /** The name of the stream whose params `topic` holds, if it is not a topic of `toClient`. */
  readonly stream?: string | undefined;
  /** `undefined` stands for being connected at all. */
  readonly topic: string | undefined;
  readonly isPresent: boolean;
}

type Topic = string | undefined;

/** Who is connected, and who is in each topic. A list is only built for those who observe it. */
export class Roster {
  /** A peer that moves is briefly on two nodes, so it is listed under each. */
  readonly #members = new Map<Topic, Map<string, Presence>>();
  readonly #observers = new Map<Topic, Set<Subscriber<readonly Presence[]>>>();
  readonly #changed = new Set<Topic>();
  #isClosed = false;

  apply(node: string, { topic, id, identity, isPresent }: PresenceChange): void {
    const members = this.#members.get(topic) ?? new Map<string, Presence>();
    const slot = node === '' ? id : `${node} ${id}`;
    if (isPresent) members.set(slot, { id, identity });
    else if (!members.delete(slot)) return;
    if (members.size > 0) this.#members.set(topic, members);
    else this.#members.delete(topic);

    if (!this.#observers.has(topic)) return;
    if (this.#changed.size === 0) macrotask(() => this.#announce());
    this.#changed.add(topic);
  }

  observe(topic: Topic, report: Report): Observable<readonly Presence[]> {
    return new Guarded((subscriber) => {
      const observers = this.#observers.get(topic) ?? new Set();
      this.#observers.set(topic, observers.add(subscriber));
      subscriber.next(this.#list(topic));
      if (this.#isClosed) subscriber.complete();
      return () => {
        observers.delete(subscriber);
        if (observers.size === 0) this.#observers.delete(topic);
      };
    }, report);
  }

  close(): void {
    this.#isClosed = true;
    this.#announce();
    for (const observers of this.#observers.values()) observers.forEach((one) => one.complete());
  }

  #list(topic: Topic): Presence[] {
    const members = [...(this.#members.get(topic)?.values() ?? [])];
    return [...new Map(members.map((member) => [member.id, member])).values()];
  }

  #announce(): void {
    const topics = [...this.#changed];
    this.#changed.clear();
    for (const topic of topics) {
      const list = this.#list(topic);
      for (const observer of [...(this.#observers.get(topic) ?? [])]) observer.next(list);
    }
  }
}
