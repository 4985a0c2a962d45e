/*
 * A source feeds a stream on this node alone, so its values cannot take their numbers from a
 * backplane. They go into a journal of their own, in which each subscription keeps its own position.
 */
import { detachedContext } from '../core/async-context.js';
import { createBackoff } from '../core/backoff.js';
import { macrotask, microtask, now, startTimer } from '../core/env.js';
import { ActorwireError, failure, isTransient, type Report } from '../core/errors.js';
import { LazySignal } from '../core/lazy-signal.js';
import type { Cancel, Sink } from '../core/sink.js';
import { reasonOf } from '../core/text.js';
import type { Audience, AudienceStatus } from './feed/audience.js';
import { audienceIdOf, unreadable, type Entry, type Publication } from './feed/entry.js';
import type { Journal } from './feed/journal.js';
import type { CallHandler } from './handler-call.js';
import { messageOf } from './publications.js';
import type { Refusals } from './stats.js';
import type { Source, Watchable } from './stream-rules.js';

export interface SourceWatcher {
  /** The source failed with an error that is meant for the client. */
  sourceRefused(error: ActorwireError): void;
}

/** The node, as its sources see it. */
export interface SourceHost {
  /** The journal of broadcasts. */
  readonly journal: Journal;
  readonly sourceJournal: Journal;
  readonly refusals: Refusals;
  readonly report: Report;
  readonly isClosing: boolean;
  /** Throws `OVERLOADED` past `maxKeys`. */
  checkRoom(journal: Journal, publication: Publication): void;
  /** Numbers a value and sends it. */
  publishLocally(publication: Publication): void;
  /** Writes what has been published now, instead of at the end of the turn. */
  flushNow(): void;
}

// A source outlives its last watcher by this long, and by longer if that watcher may resume.
const LINGER_AFTER_LEAVE = 1000;
const LINGER_AFTER_CUT = 10_000;
// A run that lasts this long resets the backoff. A stream of events is then live even if it is silent.
const STABLE_AFTER = 1000;
const RESTART_BACKOFF = createBackoff(undefined, { initial: 100, max: 10_000 });

/** The sources that run on this node, each once for all watchers of equal params. */
export class Sources {
  readonly #running = new Map<string, RunningSource>();
  /** Those with no watcher, the longest without one first. */
  readonly #lingering = new Map<RunningSource, Cancel>();

  constructor(
    private readonly host: SourceHost,
    private readonly callHandler: CallHandler,
    private readonly maxSources: number,
  ) {}

  get journal(): Journal {
    return this.host.sourceJournal;
  }

  get size(): number {
    return this.#running.size;
  }

  /** Starts the source if it is not running. Throws `OVERLOADED` at `maxSources`. */
  watch(target: Watchable, watcher: SourceWatcher): void {
    const id = audienceIdOf(target.recipients);
    const source = this.#running.get(id) ?? this.#start(id, target);
    this.#lingering.get(source)?.();
    this.#lingering.delete(source);
    source.watchers.add(watcher);
  }

  unwatch(target: Watchable, watcher: SourceWatcher, mayResume: boolean): void {
    const source = this.#running.get(audienceIdOf(target.recipients));
    if (!source?.watchers.delete(watcher)) return;
    const time = now();
    const linger = mayResume ? LINGER_AFTER_CUT : LINGER_AFTER_LEAVE;
    source.neededUntil = Math.max(source.neededUntil, time + linger);
    if (source.watchers.size > 0) return;
    const timer = startTimer(source.neededUntil - time, () => this.#stop(source));
    this.#lingering.set(source, timer);
  }

  /** Passes a broadcast on to the watchers of a stream that also has a source. It has met `maxKeys` already. */
  relay(entry: Entry): void {
    if (this.#running.has(entry.audienceId)) this.host.publishLocally(entry);
  }

  /** The journal of broadcasts was replaced. `missed` is what it gained, if all of that is known. */
  restored(missed: readonly Entry[] | undefined): void {
    if (missed) for (const entry of missed) this.relay(entry);
    else for (const source of this.#running.values()) source.startOver();
  }

  close(): void {
    for (const source of this.#running.values()) this.#stop(source);
  }

  #start(id: string, target: Watchable): RunningSource {
    if (this.#running.size >= this.maxSources) {
      const [idle] = this.#lingering.keys();
      if (!idle) {
        this.host.refusals.maxSources++;
        throw new ActorwireError('OVERLOADED', 'The server is at maxSources. Try again later.');
      }
      this.#stop(idle);
    }
    const source: RunningSource = new RunningSource(
      target,
      this.host,
      this.callHandler,
      (error) => {
        if (this.#running.get(id) !== source) return;
        // The values that came before the error go out before the watchers are told of it.
        this.host.flushNow();
        this.#stop(source);
        for (const watcher of source.watchers) watcher.sourceRefused(error);
      },
    );
    this.#running.set(id, source);
    return source;
  }

  #stop(source: RunningSource): void {
    this.#lingering.get(source)?.();
    this.#lingering.delete(source);
    this.#running.delete(source.audience.id);
    source.stop();
  }
}

/** One source with one value of its params. It is run again, with backoff, whenever it fails. */
class RunningSource {
  readonly watchers = new Set<SourceWatcher>();
  readonly audience: Audience;
  neededUntil = 0;
  /** Ends the present run, or the wait for the next. */
  #cancel: Cancel | undefined;
  #failures = 0;
  #isStopped = false;

  constructor(
    private readonly target: Watchable,
    private readonly host: SourceHost,
    private readonly callHandler: CallHandler,
    private readonly refuse: (error: ActorwireError) => void,
  ) {
    const { sourceJournal } = host;
    const audience = (this.audience = sourceJournal.audienceOf(target.recipients));
    sourceJournal.reset(audience);
    audience.hasSource = true;
    audience.status = 'loading';
    this.#relayStates();
    // The first watcher takes its place before the first value can come.
    microtask(this.#runDetached);
  }

  /** Broadcasts to its stream may be lost. A new run gives events their gap, and retires old keys. */
  startOver(): void {
    this.#cancel?.();
    this.#restartLater();
    this.#interrupt('restart');
    this.#relayStates();
  }

  stop(): void {
    const { sourceJournal } = this.host;
    this.#isStopped = true;
    this.#cancel?.();
    this.audience.hasSource = false;
    sourceJournal.reset(this.audience);
    sourceJournal.release(this.audience);
  }

  /** A source serves every watcher, so it must not run in the async context of the first. */
  readonly #runDetached = (): void => detachedContext().runInAsyncScope(this.#run, this);

  #run(): void {
    if (this.#isStopped) return;
    const { stream, recipients, params, source, isKeyed } = this.target;
    const startedAfter = this.host.sourceJournal.head;
    let [hasValue, isStreaming] = [false, false];
    let stopHandler: Cancel | undefined = undefined;
    const goLive = (): void => {
      if (sink.closed || this.audience.status === 'live') return;
      this.#retireUpTo(startedAfter);
      this.#setStatus('live');
    };
    const stable = startTimer(STABLE_AFTER, () => {
      this.#failures = 0;
      if (!isKeyed && isStreaming) goLive();
    });
    const sink: Sink<unknown> & { closed: boolean } = {
      closed: false,
      streaming: () => {
        isStreaming = true;
        // A source that has just failed must first show that it works.
        if (!isKeyed && this.#failures === 0) microtask(goLive);
      },
      next: (value) => {
        // Other nodes no longer wait for this one to hear a `revoke`, so its clients get nothing new.
        if (this.host.isClosing) return;
        try {
          const message = messageOf(stream, value, recipients);
          this.host.checkRoom(this.host.sourceJournal, message);
          this.host.publishLocally(message);
        } catch (error) {
          return sink.error(error);
        }
        // The states that a source gives in its first turn are loaded together.
        if (!hasValue) macrotask(goLive);
        hasValue = true;
      },
      complete: () => macrotask(goLive),
      error: (error) => {
        if (sink.closed) return;
        cancel();
        this.#failed(error, hasValue);
      },
    };
    const context = new LazySignal();
    const cancel = (this.#cancel = (): void => {
      sink.closed = true;
      stable();
      stopHandler?.();
      // Stopping a handler that has ended aborts nothing, but it may have tied other work to the signal.
      context.abort();
    });
    stopHandler = this.callHandler(source as Source, params, context, sink);
    if (sink.closed) stopHandler();
  }

  #failed(error: unknown, hadValue: boolean): void {
    if (error instanceof ActorwireError && error.expose && !isTransient(error)) {
      return macrotask(() => this.refuse(error));
    }
    this.#restartLater();
    // One gap and one report cover all the attempts of an outage that give nothing.
    if (this.audience.status === 'stale' && !hadValue) return;
    this.#interrupt('source');
    const what = `The source of the ${this.target.description}`;
    this.host.report(
      failure('FAILED', `${what} failed, and is restarted: ${reasonOf(error)}`, error),
    );
  }

  #restartLater(): void {
    const timer = startTimer(RESTART_BACKOFF(this.#failures++), this.#runDetached);
    this.#cancel = (): void => timer();
  }

  #interrupt(gapReason: string): void {
    const { stream, topic } = this.target.recipients;
    const lost = { stream, topic, to: undefined, key: undefined, json: undefined, gapReason };
    if (!this.target.isKeyed) this.host.publishLocally(unreadable(lost));
    this.#setStatus('stale');
  }

  #relayStates(): void {
    const broadcast = this.host.journal.find(this.audience.id)?.states;
    for (const entry of broadcast?.entries() ?? []) this.host.publishLocally(entry);
  }

  /** Retires the states of an earlier run that this one has not given again, or puts their broadcasts back. */
  #retireUpTo(seq: number): void {
    const broadcast = this.host.journal.find(this.audience.id)?.states;
    for (const entry of [...(this.audience.states?.entries() ?? [])]) {
      if (entry.seq > seq || entry.json === undefined) continue;
      const kept = broadcast?.get(entry.key as string);
      if (kept?.json === entry.json) continue;
      // A peer that the broadcast left out has the failed run's value too.
      this.host.publishLocally({ ...entry, json: kept?.json, except: undefined });
    }
  }

  #setStatus(status: AudienceStatus): void {
    this.audience.status = status;
    for (const member of this.audience.members) member.feed.statusChanged(member);
  }
}
