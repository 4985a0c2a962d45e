import type { Hello, Wanted } from '../../channel/client-frames.js';
import type { ServerFrame } from '../../channel/server-frames.js';
import { now, startTimer } from '../../core/env.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { exposed, type ExposedError } from '../../core/exposure.js';
import type { Cancel } from '../../core/sink.js';
import { audienceIdOf, type Recipients } from '../feed/entry.js';
import type { Position } from '../feed/cursor.js';
import type { Feed } from '../feed/feed.js';
import type { Journal } from '../feed/journal.js';
import type { Subscription } from '../feed/subscription.js';
import type { Peer } from '../peer.js';
import type { Sources } from '../sources/sources.js';
import type { Refusals } from '../stats.js';
import type { StreamRules, Verdict } from '../stream-rules.js';
import { SourceWatches } from './source-watches.js';
import { keyOf, Watch, type WatchEvent } from './watch.js';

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

// A client with one position for everything gets nothing while one of its topics waits for a check.
// After this long that topic fails instead, with the check's error.
const MAX_STALL = 10_000;
// Streams that say `live` wait this long for the other checks of a hello. Later ones catch up by themselves.
const MAX_WAIT = 1000;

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
  /** The watches in the state `queued`, in the order in which they came. */
  readonly #queued = new Set<Watch>();
  /** It is built on first use, so that a client of broadcasts stays small. */
  #sourced: SourceWatches | undefined;
  #cancelWait: Cancel | undefined;
  #hasReportedOutage = false;

  constructor(services: WatchServices, session: WatchOwner) {
    this.#services = services;
    this.#session = session;
  }

  /** The client's queries, if it watches any. */
  get queries(): Pick<SourceWatches, 'catchUp'> | undefined {
    return this.#sourced?.hasQueries ? this.#sourced : undefined;
  }

  /** Where the peer is present. */
  get places(): Recipients[] {
    const confirmed = [...this.#watches.values()].filter((watch) => watch.isConfirmed);
    return confirmed.map((watch) => watch.target.recipients);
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
      if (!watch.target.isSourced) this.#reserve(watch);
      this.#restoring.add(watch);
    }
    this.#session.feed.isWaiting = this.#restoring.size > 0;
    for (const watch of [...this.#restoring]) this.#check(watch);
    if (this.#restoring.size > 0) this.#cancelWait ??= startTimer(MAX_WAIT, () => this.#endWait());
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
      this.#advance(watch, 'suspend');
      this.#unconfirm(watch, mayResume);
    }
    this.#pending.forEach((cancel) => cancel());
    this.#pending.clear();
  }

  #add(wanted: Wanted): Watch | undefined {
    const { rules, maxTopics, refusals } = this.#services;
    try {
      if (this.#watches.size >= maxTopics) {
        refusals.maxTopics++;
        throw new ActorwireError('OVERLOADED', "The peer is at the server's maxTopics.");
      }
      const watch = new Watch(wanted, rules.resolve(wanted));
      this.#watches.set(watch.key, watch);
      return watch;
    } catch (error) {
      this.#sendDenial(wanted.topic, wanted.id, error as ActorwireError);
      return undefined;
    }
  }

  #remove(watch: Watch): void {
    this.#watches.delete(watch.key);
    this.#advance(watch, 'remove');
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
      journal: target.isSourced ? sources.journal : journal,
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

  /** Whether the watch may be checked. The application's rule for another may have ended it. */
  #isWanted({ state }: Watch): boolean {
    return state !== 'removed' && !this.#session.isOver;
  }

  #check(watch: Watch): void {
    if (!this.#isWanted(watch)) return this.#stopWaitingFor(watch);
    // A rule of another watch of the same hello may have caused a recheck of this one.
    if (watch.state === 'rechecking' || watch.state === 'allowed') return;
    // A check goes on after its watch has gone, so `maxTopics` on watches alone would not bound them.
    const isFull = this.#pending.size >= this.#services.maxTopics && watch.target.rules.allow;
    this.#advance(watch, isFull ? 'queue' : 'check');
    if (!isFull) this.#ask(watch, this.#pending);
  }

  /** One recheck never replaces another, or frequent ones on a slow rule would never decide. */
  #recheck(watch: Watch, waiting: (() => void)[]): void {
    if (!this.#isWanted(watch)) return waiting.forEach((resolve) => resolve());
    if (watch.waiters) return void watch.waiters.later.push(...waiting);
    this.#advance(watch, 'recheck');
    watch.waiters = { now: waiting, later: [] };
    // The client did not cause a recheck, so that counts against no limit of its own.
    this.#ask(watch, new Set());
  }

  /** A rule that answers at once is obeyed at once, so the frames after a `subscribe` find it done. */
  #ask(watch: Watch, pending: Set<Cancel>): void {
    let isAbandoned = false;
    watch.uncheckedSince ??= now();
    watch.abandonCheck = (): void => {
      isAbandoned = true;
      if (pending !== this.#pending) pending.forEach((cancel) => cancel());
    };
    let isImmediate = true;
    this.#services.rules.check(watch.target, this.#session.peer, pending, (verdict) => {
      if (!isAbandoned) this.#decide(watch, verdict);
      if (!isImmediate) this.#checkQueued();
    });
    isImmediate = false;
  }

  #checkQueued(): void {
    for (const watch of this.#queued) {
      if (this.#pending.size >= this.#services.maxTopics) return;
      this.#check(watch);
    }
  }

  #decide(watch: Watch, verdict: Verdict): void {
    // A dismissed peer is still sent what waits in a subscription that it had, and gets no new one.
    const { isOver, feed } = this.#session;
    if (isOver && (!watch.subscription || feed.isClosed)) return this.#advance(watch, 'suspend');
    if (verdict.type === 'allowed') return this.#allow(watch);
    if (verdict.type === 'down') return this.#retryLater(watch, verdict.error);
    this.#services.refusals.allow++;
    this.#deny(watch, verdict.error);
    if (verdict.fault) this.#session.report(verdict.fault);
  }

  #allow(watch: Watch): void {
    const { target, id, isConfirmed } = watch;
    this.#hasReportedOutage = false;
    try {
      if (target.isSourced && !isConfirmed) {
        this.#sourced ??= new SourceWatches(this.#services.sources, this.#session.feed);
        this.#sourced.add(
          watch,
          () => this.#resume(watch),
          (error) => this.#deny(watch, error),
        );
      }
    } catch (error) {
      return this.#deny(watch, error as ActorwireError);
    }
    if (!watch.subscription) this.#reserve(watch);
    const subscription = watch.subscription as Subscription;
    if (!isConfirmed) this.#session.send({ t: 'subscribed', ...subscription.address, id });
    // After any other outcome the watch gets nothing, which is all that later rechecks could achieve.
    const later = watch.waiters?.later.splice(0) ?? [];
    this.#advance(watch, 'allow');
    this.#resume(watch);
    if (!isConfirmed) this.#setConfirmed(watch, true);
    if (later.length > 0) this.#recheck(watch, later);
  }

  #resume(watch: Watch): void {
    const { subscription, state } = watch;
    const hasAccess = state === 'allowed' || state === 'rechecking';
    if (subscription && hasAccess && !this.#sourced?.isWaiting(watch))
      this.#session.feed.resume(subscription);
  }

  /** A check that is down is no denial. The watch waits where it is, and is checked again. */
  #retryLater(watch: Watch, error: ActorwireError): void {
    const { feed } = this.#session;
    const isOverdue = now() - (watch.uncheckedSince ?? 0) >= MAX_STALL;
    if (watch.subscription && feed.hasOnePosition && isOverdue) return this.#deny(watch, error);
    if (watch.subscription) feed.pause(watch.subscription);
    this.#advance(watch, 'fail');
    watch.retry(() => this.#check(watch));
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

  /** Every change of a watch's state passes through here. */
  #advance(watch: Watch, event: WatchEvent): void {
    watch.advance(event);
    const { state } = watch;
    if (state === 'queued') this.#queued.add(watch);
    else this.#queued.delete(watch);
    const isUndecided = state === 'queued' || state === 'checking' || state === 'rechecking';
    if (!isUndecided) this.#stopWaitingFor(watch);
  }

  #stopWaitingFor(watch: Watch): void {
    if (this.#restoring.delete(watch) && this.#restoring.size === 0) this.#endWait();
  }

  #endWait(): void {
    this.#cancelWait?.();
    this.#cancelWait = undefined;
    this.#restoring.clear();
    this.#session.feed.isWaiting = false;
    this.#session.wake();
  }

  #unconfirm(watch: Watch, mayResume: boolean): void {
    if (!watch.isConfirmed) return;
    this.#setConfirmed(watch, false);
    if (!watch.target.isSourced) return;
    this.#leaveFeed(watch);
    this.#sourced?.delete(watch, mayResume);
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
