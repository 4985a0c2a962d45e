import type { Wanted } from '../../channel/client-frames.js';
import { createBackoff } from '../../core/backoff.js';
import { advance, type Transitions } from '../../core/machine.js';
import { MAX_DELAY } from '../../core/options.js';
import { Retrier } from '../../core/retrier.js';
import type { Cancel } from '../../core/sink.js';
import type { Position } from '../feed/cursor.js';
import type { Subscription } from '../feed/subscription.js';
import type { Watchable } from '../stream-rules.js';

export type WatchState =
  /** No check is under way or due: the watch is new, or its client is away. */
  | 'suspended'
  /** Its check waits, since `maxTopics` checks of this client have not answered. */
  | 'queued'
  /** The rule of access is being asked, because the client wants the stream. */
  | 'checking'
  | 'allowed'
  /** The rule is being asked again, because rights may have changed. The stream goes on meanwhile. */
  | 'rechecking'
  /** The rule could not answer. The stream is paused until the next check. */
  | 'retrying'
  | 'removed';

export type WatchEvent = 'queue' | 'check' | 'recheck' | 'allow' | 'fail' | 'suspend' | 'remove';

const STOPS = { suspend: 'suspended', remove: 'removed' } as const;
const STARTS = { queue: 'queued', check: 'checking', recheck: 'rechecking' } as const;
const VERDICTS = { allow: 'allowed', fail: 'retrying' } as const;

const WATCH: Transitions<WatchState, WatchEvent> = {
  suspended: { ...STOPS, ...STARTS },
  queued: { ...STOPS, ...STARTS },
  checking: { ...STOPS, ...VERDICTS, recheck: 'rechecking' },
  allowed: { ...STOPS, recheck: 'rechecking' },
  rechecking: { ...STOPS, ...VERDICTS },
  retrying: { ...STOPS, ...STARTS },
  removed: {},
};

const RETRY_BACKOFF = createBackoff(undefined, { initial: 250, max: 5000 });

/** A topic or a stream that a client has asked for. */
export class Watch {
  readonly key: string;
  readonly id: number;
  readonly throttle: number;
  #state: WatchState = 'suspended';
  #retrier: Retrier | undefined;
  /** Its place in the feed. It may have one before it is allowed, so that it misses nothing meanwhile. */
  subscription: Subscription | undefined;
  /** Where a watcher of a source resumes, once it is allowed. */
  resumeFrom: { readonly position: Position; readonly synced: boolean } | undefined;
  /** The client has been told on this connection that it is subscribed. */
  isConfirmed = false;
  /** When the checks began that have not decided yet. */
  uncheckedSince: number | undefined;
  /** Makes the verdict of the check that is under way count for nothing. Any transition calls it. */
  abandonCheck: Cancel | undefined;
  /** Those who wait for the recheck that is under way, and those who came later and need another. */
  waiters: { readonly now: (() => void)[]; readonly later: (() => void)[] } | undefined;

  constructor(
    wanted: Wanted,
    readonly target: Watchable,
  ) {
    this.key = keyOf(wanted);
    this.id = wanted.id;
    this.throttle = Math.min(wanted.throttle ?? 0, MAX_DELAY);
  }

  get state(): WatchState {
    return this.#state;
  }

  /** Moves on, and ends what belonged to the state that it leaves. */
  advance(event: WatchEvent): void {
    const { waiters } = this;
    this.#state = advance(WATCH, this.#state, event);
    this.abandonCheck?.();
    this.abandonCheck = this.waiters = undefined;
    this.#retrier?.cancel();
    if (event === 'allow') this.#retrier = undefined;
    if (event === 'allow' || event === 'suspend') this.uncheckedSince = undefined;
    if (waiters) for (const resolve of [...waiters.now, ...waiters.later]) resolve();
  }

  /** Calls `check` after a wait that grows while the rule is down, unless the watch moves on first. */
  retry(check: () => void): void {
    (this.#retrier ??= new Retrier(RETRY_BACKOFF)).retry(check);
  }
}

/** A client has one subscription to a topic at a time, and any number to a stream. */
export function keyOf({ topic, id }: Partial<Pick<Wanted, 'topic' | 'id'>>): string {
  return topic === undefined ? `#${id}` : `/${topic}`;
}
