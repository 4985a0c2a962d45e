import type { Observable, Subscriber } from 'rxjs';
import { detachedContext } from '../core/async-context.js';
import { macrotask } from '../core/env.js';
import type { Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';
import { audienceIdOf, type Recipients } from './feed/entry.js';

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
  /** The peer was present already, and only its identity has changed. */
  readonly isRenewal?: boolean;
}

/** Who is in each audience, on any node. A list is only built for those who observe it. */
export class Roster {
  /** A peer that moves is briefly on two nodes, so it is listed under each. */
  readonly #members = new Map<string, Map<string, Presence>>();
  readonly #observers = new Map<string, Set<Subscriber<readonly Presence[]>>>();
  readonly #changed = new Set<string>();
  /** One announcement covers many peers' changes, so it runs in the async context of none. */
  readonly #context = detachedContext();
  #isClosed = false;

  /** @param node - The empty text stands for this node. */
  apply(node: string, change: PresenceChange): void {
    const { id, identity, isPresent } = change;
    const audience = audienceIdOf(change);
    const members = this.#members.get(audience) ?? new Map<string, Presence>();
    const slot = node === '' ? id : `${node} ${id}`;
    if (isPresent) members.set(slot, { id, identity });
    else if (!members.delete(slot)) return;
    if (members.size > 0) this.#members.set(audience, members);
    else this.#members.delete(audience);

    if (!this.#observers.has(audience)) return;
    if (this.#changed.size === 0)
      macrotask(() => this.#context.runInAsyncScope(this.#announce, this));
    this.#changed.add(audience);
  }

  observe(recipients: Recipients, report: Report): Observable<readonly Presence[]> {
    const audience = audienceIdOf(recipients);
    return new Guarded((subscriber) => {
      const observers = this.#observers.get(audience) ?? new Set();
      this.#observers.set(audience, observers.add(subscriber));
      subscriber.next(this.#list(audience));
      if (this.#isClosed) subscriber.complete();
      return () => {
        observers.delete(subscriber);
        if (observers.size === 0) this.#observers.delete(audience);
      };
    }, report);
  }

  close(): void {
    this.#isClosed = true;
    this.#announce();
    for (const observers of this.#observers.values()) observers.forEach((one) => one.complete());
  }

  #list(audience: string): Presence[] {
    const members = [...(this.#members.get(audience)?.values() ?? [])];
    return [...new Map(members.map((member) => [member.id, member])).values()];
  }

  #announce(): void {
    const audiences = [...this.#changed];
    this.#changed.clear();
    for (const audience of audiences) {
      const list = this.#list(audience);
      for (const observer of [...(this.#observers.get(audience) ?? [])]) observer.next(list);
    }
  }
}
