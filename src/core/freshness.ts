/*
 * An entity's `watch()` goes on through an outage, so no error tells a stream that its source's last
 * value may be old. This carries that news past whatever operators stand between the two. They find
 * each other when one runs inside the other: as the source subscribes, or as the watch emits.
 */
import { sharedAcrossBuilds } from './shared.js';

interface Running {
  follower: Follower | undefined;
  origin: Freshness | undefined;
}

const running = /* @__PURE__ */ sharedAcrossBuilds<Running>('freshness', () => ({
  follower: undefined,
  origin: undefined,
}));

function runAs<T>(follower: Follower | undefined, origin: Freshness | undefined, work: () => T): T {
  const outer = { ...running };
  running.follower = follower;
  running.origin = origin;
  try {
    return work();
  } finally {
    Object.assign(running, outer);
  }
}

/** Whether the last value of one subscription is still the present one. Create it while subscribing. */
export class Freshness {
  readonly followers = new Set<Follower>();

  constructor() {
    running.follower?.follow(this);
    // A watch that is opened because another has emitted, as by `switchMap`, serves the same followers.
    for (const follower of running.origin?.followers ?? []) follower.follow(this);
  }

  /** Runs `emit`, which passes on a present value. */
  refresh(emit: () => void): void {
    runAs(undefined, this, emit);
    for (const follower of this.followers) follower.mark(this, false);
  }

  expire(): void {
    for (const follower of this.followers) follower.mark(this, true);
  }

  end(): void {
    for (const follower of this.followers) follower.unfollow(this);
  }
}

/** Knows whether any subscription that one consumer's values come from is out of date. */
export class Follower {
  readonly #origins = new Set<Freshness>();
  readonly #stale = new Set<Freshness>();

  constructor(private readonly onChange: () => void) {}

  get isStale(): boolean {
    return this.#stale.size > 0;
  }

  /** Runs `subscribe`, and follows what it subscribes to. */
  subscribe<T>(subscribe: () => T): T {
    return runAs(this, undefined, subscribe);
  }

  /** Follows the subscription whose value is being passed on now, if there is one. */
  followSender(): void {
    if (running.origin) this.follow(running.origin);
  }

  follow(origin: Freshness): void {
    this.#origins.add(origin);
    origin.followers.add(this);
  }

  unfollow(origin: Freshness): void {
    this.#origins.delete(origin);
    origin.followers.delete(this);
    this.mark(origin, false);
  }

  mark(origin: Freshness, isStale: boolean): void {
    const wasStale = this.isStale;
    if (isStale) this.#stale.add(origin);
    else this.#stale.delete(origin);
    if (this.isStale !== wasStale) this.onChange();
  }

  close(): void {
    for (const origin of this.#origins) origin.followers.delete(this);
  }
}
