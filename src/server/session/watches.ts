import type { Hello, Wanted } from '../../channel/client-frames.js';
import type { ServerFrame } from '../../channel/server-frames.js';
import { createBackoff } from '../../core/backoff.js';
import { now, startTimer } from '../../core/env.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { exposed, type ExposedError } from '../../core/exposure.js';
import { MAX_DELAY } from '../../core/options.js';
import type { Cancel } from '../../core/sink.js';
import { audienceIdOf, type Recipients } from '../feed/entry.js';
import type { Position } from '../feed/cursor.js';
import type { Feed } from '../feed/feed.js';
import type { Journal } from '../feed/journal.js';
import type { Subscription } from '../feed/subscription.js';
import type { Peer } from '../peer.js';
import type { Sources, SourceWatcher } from '../sources.js';
import type { Refusals } from '../stats.js';
import type { StreamRules, Verdict, Watchable } from '../stream-rules.js';

/** What the watches of all sessions share. */
export interface WatchServices {
  readonly journal: Journal;
  readonly sources: Sources;
  readonly rules: StreamRules;
  readonly maxTopics: number;
  readonly refusals: Refusals;
}

/** A session, as its watches see it. */
export interface WatchOwner {
  readonly peer: Peer;
  readonly feed: Feed;
  /** The peer was dismissed or has gone, and may be given nothing new. */
  readonly isOver: boolean;
  /** Sends a frame, if the client is connected. */
  send(frame: ServerFrame): void;
  wake(): void;
  announce(recipients: Recipients, isPresent: boolean): void;
  report(error: ActorwireError): void;
}

type Waiter = () => void;

/** A topic or a stream that the client has asked for. */
interface Watch extends SourceWatcher {
  readonly key: string;
  readonly id: number;
  readonly target: Watchable;
  readonly throttle: number;
  /** Its place in the feed. It may have one before it is allowed, so that it misses nothing meanwhile. */
  subscription?: Subscription | undefined;
  /** Where a watcher of a source resumes, once it is allowed. */
  resumeFrom?: { readonly position: Position; readonly synced: boolean } | undefined;
  /** The client has been told on this connection that it is subscribed. */
  isConfirmed: boolean;
  /** Stops the check that is under way, or the wait for the next. */
  stopCheck?: (() => void) | undefined;
  failedChecks: number;
  /** When the checks began that have not decided yet. */
  uncheckedSince?: number | undefined;
  /** While a recheck is under way: those who wait for it, and those who came later and need another. */
  recheck?: { readonly waiting: Waiter[]; readonly later: Waiter[] } | undefined;
}

// A client with one position for everything gets nothing while one of its topics waits for a check.
// After this long that topic fails instead, with the check's error.
const MAX_STALL = 10_000;
// Streams that say `live` wait this long for the other checks of a hello. Later ones catch up by themselves.
const MAX_WAIT = 1000;
const RETRY_BACKOFF = createBackoff(undefined, { initial: 250, max: 5000 });

/** The topics and streams of one session, and the checks of access that decide them. */
export class Watches {
  readonly #services: WatchServices;
  readonly #session: WatchOwner;
  readonly #watches = new Map<string, Watch>();
  /** How many confirmed watches each audience has. The peer is present in it while it has any. */
  readonly #present = new Map<string, number>();
  /** The watches of the hello that have not been checked. The feed waits for them. */
  readonly #restoring = new Set<Watch>();
  /** The deadlines of the client's checks that have not answered, whether or not a watch still waits for them. */
  readonly #pending = new Set<Cancel>();
  #waitTimer: Cancel | undefined;
  #hasReportedOutage = false;

  constructor(services: WatchServices, session: WatchOwner) {
    this.#services = services;
    this.#session = session;
  }

  subscribe(wanted: Wanted): void {
    this.unsubscribe(wanted);
    const watch = this.#add(wanted);
    if (watch) this.#check(watch);
  }

  unsubscribe(wanted: Partial<Pick<Wanted, 'topic' | 'id'>>): void {
    const watch = this.#watches.get(keyOf(wanted));
    if (watch) this.#remove(watch);
  }

  /** Makes the subscriptions those of a client's hello, each at the position where the client is. */
  restore(hello: Hello, isResumed: boolean): void {
    const byKey = new Map<string, Wanted>(hello.topics?.map((one) => [keyOf(one), one]));
    for (const watch of this.#watches.values()) {
      if (byKey.get(watch.key)?.id !== watch.id) this.#remove(watch);
    }
    for (const [key, one] of byKey) {
      const known = this.#watches.get(key);
      const watch = known ?? this.#add(one);
      if (!watch) continue;
      const position = positionOf(one, hello, isResumed, known?.subscription);
      watch.resumeFrom = position && { position, synced: one.synced === true };
      if (!watch.target.source) this.#reserve(watch);
      this.#restoring.add(watch);
    }
    this.#session.feed.isWaiting = this.#restoring.size > 0;
    for (const watch of [...this.#restoring]) this.#check(watch);
    if (this.#restoring.size > 0) this.#waitTimer ??= startTimer(MAX_WAIT, () => this.#endWait());
  }

  /** Asks the rules of access again. When it resolves, what they no longer allow gets nothing more. */
  async recheck(): Promise<void> {
    const recheck = (watch: Watch): Promise<void> =>
      new Promise((resolve) => this.#recheck(watch, [resolve]));
    await Promise.all([...this.#watches.values()].map(recheck));
  }

  /** The client is away. It keeps its places, and its access is checked again when it is back. */
  suspend(mayResume: boolean): void {
    for (const watch of this.#watches.values()) {
      watch.uncheckedSince = undefined;
      this.#endCheck(watch);
      this.#unconfirm(watch, mayResume);
    }
    this.#pending.forEach((cancel) => cancel());
    this.#pending.clear();
  }

  #add(wanted: Wanted): Watch | undefined {
    const { rules, maxTopics, refusals } = this.#services;
    const { id, throttle = 0 } = wanted;
    try {
      if (this.#watches.size >= maxTopics || this.#pending.size >= maxTopics) {
        refusals.maxTopics++;
        throw new ActorwireError('OVERLOADED', "The peer is at the server's maxTopics.");
      }
      const watch: Watch = {
        key: keyOf(wanted),
        id,
        target: rules.resolve(wanted),
        throttle: Math.min(throttle, MAX_DELAY),
        isConfirmed: false,
        failedChecks: 0,
        sourceRefused: (error) => this.#deny(watch, error),
      };
      this.#watches.set(watch.key, watch);
      return watch;
    } catch (error) {
      this.#sendDenial(wanted.topic, id, error as ActorwireError);
      return undefined;
    }
  }

  #remove(watch: Watch): void {
    this.#watches.delete(watch.key);
    this.#endCheck(watch);
    this.#unconfirm(watch, false);
    this.#leaveFeed(watch);
  }

  /** Gives a watch its place in the feed, where it waits until it is allowed. */
  #reserve(watch: Watch): void {
    const { feed } = this.#session;
    const { journal, sources } = this.#services;
    const { target, throttle, resumeFrom } = watch;
    const isNew = !watch.subscription;
    const subscription = (watch.subscription ??= feed.subscribe({
      journal: target.source ? sources.journal : journal,
      recipients: target.recipients,
      isKeyed: target.isKeyed,
      throttle,
    }));
    if (resumeFrom) feed.reposition(subscription, resumeFrom.position, resumeFrom.synced);
    // The client never heard that it was subscribed, so it has had nothing of it.
    else if (!isNew) subscription.startAt(subscription.since);
    watch.resumeFrom = undefined;
  }

  #leaveFeed(watch: Watch): void {
    if (watch.subscription) this.#session.feed.unsubscribe(watch.subscription);
    watch.subscription = undefined;
  }

  /** One recheck never replaces another, or frequent ones on a slow rule would never decide. */
  #recheck(watch: Watch, waiting: Waiter[]): void {
    if (watch.recheck) return void watch.recheck.later.push(...waiting);
    watch.recheck = { waiting, later: [] };
    this.#check(watch);
  }

  /** A rule that answers at once is obeyed at once, so the frames after a `subscribe` find it done. */
  #check(watch: Watch): void {
    if (this.#session.isOver || this.#watches.get(watch.key) !== watch)
      return this.#endCheck(watch);
    // The client did not cause a recheck, so that counts against no limit of its own.
    const isRecheck = watch.recheck !== undefined;
    const pending = isRecheck ? new Set<Cancel>() : this.#pending;
    let isWanted = true;
    watch.uncheckedSince ??= now();
    watch.stopCheck?.();
    watch.stopCheck = (): void => {
      isWanted = false;
      if (isRecheck) pending.forEach((cancel) => cancel());
    };
    this.#services.rules.check(watch.target, this.#session.peer, pending, (verdict) => {
      if (isWanted) this.#decide(watch, verdict);
    });
  }

  #decide(watch: Watch, verdict: Verdict): void {
    // A dismissed peer is still sent what waits in a subscription that it had, and gets no new one.
    const { isOver, feed } = this.#session;
    if (isOver && (!watch.subscription || feed.isClosed)) return this.#endCheck(watch);
    if (verdict.type === 'allowed') return this.#allow(watch);
    if (verdict.type === 'down') return this.#retryLater(watch, verdict.error);
    if (verdict.fault) this.#session.report(verdict.fault);
    this.#services.refusals.allow++;
    this.#deny(watch, verdict.error);
  }

  #allow(watch: Watch): void {
    const { feed } = this.#session;
    const { target, id, isConfirmed } = watch;
    watch.failedChecks = 0;
    watch.uncheckedSince = undefined;
    this.#hasReportedOutage = false;
    try {
      if (target.source && !isConfirmed) this.#services.sources.watch(target, watch);
    } catch (error) {
      return this.#deny(watch, error as ActorwireError);
    }
    if (!watch.subscription) this.#reserve(watch);
    const subscription = watch.subscription as Subscription;
    if (!isConfirmed) this.#session.send({ t: 'subscribed', ...subscription.address, id });
    feed.resume(subscription);
    // After any other outcome the watch gets nothing, which is all that later rechecks could achieve.
    const later = watch.recheck?.later.splice(0) ?? [];
    this.#endCheck(watch);
    if (!isConfirmed) this.#setConfirmed(watch, true);
    if (later.length > 0) this.#recheck(watch, later);
  }

  /** A check that is down is no denial. The watch waits where it is, and is checked again. */
  #retryLater(watch: Watch, error: ActorwireError): void {
    const { feed } = this.#session;
    const isOverdue = now() - (watch.uncheckedSince ?? 0) >= MAX_STALL;
    if (watch.subscription && feed.hasOnePosition && isOverdue) return this.#deny(watch, error);
    if (watch.subscription) feed.pause(watch.subscription);
    this.#endCheck(watch);
    const timer = startTimer(RETRY_BACKOFF(watch.failedChecks++), () => this.#check(watch));
    watch.stopCheck = (): void => timer();
    if (this.#hasReportedOutage) return;
    this.#hasReportedOutage = true;
    const message = `Access to the ${watch.target.description} cannot be checked now, and is asked again.`;
    this.#session.send({ t: 'problem', error: { code: error.code, message } });
    this.#session.report(failure(error.code, message, error));
  }

  #deny(watch: Watch, error: ActorwireError): void {
    const { stream, topic } = watch.target.recipients;
    this.#remove(watch);
    this.#sendDenial(stream === undefined ? topic : undefined, watch.id, error);
  }

  #sendDenial(topic: string | undefined, id: number, error: ActorwireError): void {
    const visible: ExposedError = exposed(error) ?? {
      code: error.code,
      message: 'It was refused.',
    };
    this.#session.send({ t: 'denied', topic, id, error: visible });
  }

  #endCheck(watch: Watch): void {
    const { recheck } = watch;
    watch.stopCheck?.();
    watch.stopCheck = watch.recheck = undefined;
    for (const resolve of recheck?.waiting.concat(recheck.later) ?? []) resolve();
    if (this.#restoring.delete(watch) && this.#restoring.size === 0) this.#endWait();
  }

  #endWait(): void {
    this.#waitTimer?.();
    this.#waitTimer = undefined;
    this.#restoring.clear();
    this.#session.feed.isWaiting = false;
    this.#session.wake();
  }

  #unconfirm(watch: Watch, mayResume: boolean): void {
    if (!watch.isConfirmed) return;
    this.#setConfirmed(watch, false);
    if (!watch.target.source) return;
    this.#leaveFeed(watch);
    this.#services.sources.unwatch(watch.target, watch, mayResume);
  }

  #setConfirmed(watch: Watch, isConfirmed: boolean): void {
    const { recipients } = watch.target;
    const id = audienceIdOf(recipients);
    const count = (this.#present.get(id) ?? 0) + (isConfirmed ? 1 : -1);
    watch.isConfirmed = isConfirmed;
    if (count > 0) this.#present.set(id, count);
    else this.#present.delete(id);
    if (count === (isConfirmed ? 1 : 0)) this.#session.announce(recipients, isConfirmed);
  }
}

/** Where a subscription of a hello goes on, or `undefined` if it starts anew. */
function positionOf(
  { epoch, seq }: Wanted,
  { streams, resume }: Hello,
  isResumed: boolean,
  known: Subscription | undefined,
): Position | undefined {
  if (!resume) return undefined;
  if (streams) return seq === undefined ? undefined : { epoch: epoch ?? resume.epoch, seq };
  // This client has one position for everything, which may be from before it subscribed.
  if (known) return { epoch: resume.epoch, seq: Math.max(resume.seq, known.since) };
  return isResumed ? undefined : resume;
}

/** A client has one subscription to a topic at a time, and any number to a stream. */
function keyOf({ topic, id }: Partial<Pick<Wanted, 'topic' | 'id'>>): string {
  return topic === undefined ? `#${id}` : `/${topic}`;
}
