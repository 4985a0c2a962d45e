import { newStreamAddress, type Audience } from './audience.js';
import { EVERYONE, type Entry, type Recipients } from './entry.js';
import { EventSubscription } from './event-subscription.js';
import type { Journal } from './journal.js';
import { StateSubscription } from './state-subscription.js';
import type { Subscription, SubscriptionOwner } from './subscription.js';

/** What to subscribe to. */
export interface Target {
  /** The feed's own journal, or the one that holds the values of sources. */
  readonly journal: Journal;
  readonly recipients: Recipients;
  readonly isKeyed: boolean;
  readonly throttle: number;
}

/** The subscriptions of one feed. It gives each an address, and finds the one that an entry is for. */
export class SubscriptionIndex {
  /** The subscription to `toClient`, which every client has. */
  readonly main: EventSubscription | StateSubscription;
  // The collections are built on first use, so that a client with only `toClient` stays small.
  #others: Set<Subscription> | undefined;
  /** The subscriptions that have one of their audience's shared addresses, by `keyOf`. */
  #byAudience: Map<string, Subscription> | undefined;

  constructor(feed: SubscriptionOwner, journal: Journal, isKeyed: boolean) {
    const audience = journal.everyone;
    this.main = new (isKeyed ? StateSubscription : EventSubscription)(feed, {
      journal,
      audience,
      direct: journal.audienceOf({ to: feed.peerId }),
      address: audience.address,
      canFollow: true,
      throttle: 0,
    });
    this.main.startAt(journal.head);
  }

  get all(): Subscription[] {
    return [this.main, ...(this.#others ?? [])];
  }

  add({ journal, recipients, isKeyed, throttle }: Target): Subscription {
    const audience = journal.audienceOf(recipients);
    const byAudience = (this.#byAudience ??= new Map());
    // A client tells two subscriptions to one audience apart only by their addresses.
    const key = keyOf(audience, throttle > 0);
    const isFirst = !byAudience.has(key);
    const shared = throttle > 0 ? audience.throttledAddress : audience.address;
    const subscription = new (isKeyed ? StateSubscription : EventSubscription)(this.main.feed, {
      journal,
      audience,
      address: isFirst ? shared : newStreamAddress(),
      canFollow: isFirst && throttle === 0 && journal === this.main.journal,
      throttle,
    });
    subscription.startAt(journal.head);
    if (isFirst) byAudience.set(key, subscription);
    (this.#others ??= new Set()).add(subscription);
    return subscription;
  }

  delete(subscription: Subscription): void {
    const { audience, address } = subscription;
    const key = keyOf(audience, address !== audience.address);
    this.#others?.delete(subscription);
    if (this.#byAudience?.get(key) === subscription) this.#byAudience.delete(key);
  }

  /** The subscription that follows the feed's cursor and is owed this entry, if there is one. */
  recipientOf(entry: Entry): Subscription | undefined {
    const isMain = entry.audienceId === EVERYONE || entry.to === this.main.feed.peerId;
    const subscription = isMain ? this.main : this.#byAudience?.get(entry.audienceId);
    const isOwed = subscription && !subscription.isHeld && entry.seq > subscription.handledUpTo;
    return isOwed ? subscription : undefined;
  }
}

function keyOf({ id }: Audience, isThrottled: boolean): string {
  return isThrottled ? `~${id}` : id;
}
