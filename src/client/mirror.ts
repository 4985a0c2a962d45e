import { Subject, type Observable } from 'rxjs';
import { applyChange, copyJson } from '../channel/change.js';
import type { StreamContract } from '../channel/contract.js';
import { markClock, sharedMacrotask, startTimer } from '../core/env.js';
import { ActorwireError, type Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';
import type { Cancel } from '../core/sink.js';
import { quote } from '../core/text.js';
import { ListReader } from './list.js';

// `latest$` gives a copy of the map. A large map is copied once this share of it has changed, or
// after a pause in proportion to its size, so that copying never costs more than the updates do.
const LARGE_MAP = 1000;
const CHANGED_SHARE = 1 / 8;
const PAUSE_PER_KEY = 0.01;
const MAX_PAUSE = 200;
// At least this many events wait for a subscriber, and at most twice as many.
const MAX_MISSED = 10_000;

/** A guarded view of a Subject that gives each new subscriber the `current` values first. */
export function withCurrent<T>(
  subject: Subject<T>,
  current: () => Iterable<T>,
  report: Report,
): Observable<T> {
  return new Guarded((subscriber) => {
    if (!subject.isStopped) subject.subscribe(subscriber);
    for (const value of current()) subscriber.next(value);
    if (subject.isStopped) subscriber.complete();
  }, report);
}

/** The client's copy of one stream: it validates the messages, and keeps the latest of each key. */
export class Mirror {
  readonly #stream: StreamContract;
  readonly #list: ListReader | undefined;
  readonly #report: Report;
  readonly #onGap: () => void;
  readonly #messages = new Subject<unknown>();
  // These two are built on first use, since a client may have thousands of mirrors that need neither.
  #maps: Subject<ReadonlyMap<string, unknown>> | undefined;
  #watched: Map<string, Subject<unknown>> | undefined;
  readonly #latest = new Map<string, unknown>();
  /** The JSON form of each state, which changes apply to. No subscriber ever holds a part of it. */
  readonly #bases = new Map<string, unknown>();
  /** During a snapshot, the keys that it has not yet confirmed. */
  #unconfirmed: Set<string> | undefined;
  /** The map that `latest$` gives, or `undefined` if it is out of date. A snapshot leaves it alone. */
  #copy: ReadonlyMap<string, unknown> | undefined;
  #changes = 0;
  #pause: Cancel | undefined;
  /** A pause on a fake clock never ends once that clock is removed. */
  #wasClockSwapped: (() => boolean) | undefined;
  /** The events that wait for a subscriber: history for the first, or what one that comes back missed. */
  #missed: unknown[] | undefined;
  #hasUnreadable = false;
  /** Whether a whole snapshot has arrived. */
  synced = false;

  /** @param onGap - A message was lost, since this client's contract cannot read it. */
  constructor(stream: StreamContract, report: Report, onGap: () => void) {
    this.#stream = stream;
    this.#list = stream.row && new ListReader(stream.row);
    this.#report = report;
    this.#onGap = onGap;
    if (stream.history) this.#missed = [];
  }

  get messages$(): Observable<unknown> {
    const current = (): unknown[] => {
      for (const data of this.#missed?.splice(0) ?? []) this.accept(data);
      return [...this.#latest.values()];
    };
    return withCurrent(this.#messages, current, this.#report);
  }

  get latest$(): Observable<ReadonlyMap<string, unknown>> {
    const maps = (this.#maps ??= new Subject());
    if (this.#messages.isStopped) maps.complete();
    return withCurrent(maps, () => [this.map], this.#report);
  }

  get map(): ReadonlyMap<string, unknown> {
    return (this.#copy ??= new Map(this.#latest));
  }

  /** False while `latest$` is owed a map that its pause keeps back. */
  get isSettled(): boolean {
    return this.#changes === 0 || !!this.#unconfirmed;
  }

  get(key: string): unknown {
    return this.#latest.get(key);
  }

  latestOf(key: string): Observable<unknown> {
    return new Guarded((subscriber) => {
      const watched = (this.#watched ??= new Map<string, Subject<unknown>>());
      const values = watched.get(key) ?? new Subject();
      watched.set(key, values);
      if (this.#messages.isStopped) values.complete();
      withCurrent(values, () => [this.get(key)], this.#report).subscribe(subscriber);
      return () => values.observed || watched.delete(key);
    }, this.#report);
  }

  /** A subscriber has left. If it was the last, events are kept until the event loop turns. */
  keepForReturn(): void {
    if (this.#stream.keyOf || this.#messages.observed) return;
    const missed = (this.#missed = [...(this.#missed ?? [])]);
    sharedMacrotask(() => this.#missed === missed && (this.#missed = undefined));
  }

  /** Validates a message and passes it on. The server may have named its key. */
  accept(data: unknown, namedKey?: string): void {
    if (this.#missed && !this.#messages.observed) return this.#keep(this.#missed, data);
    let message, key;
    try {
      message = this.#list?.read(data) ?? this.#stream.message.decode(data, false);
      key = this.#stream.keyOf?.(message);
    } catch (error) {
      return this.#reject(error as ActorwireError, namedKey ?? this.#guessKey(data));
    }
    if (key !== undefined) {
      this.#latest.set(key, message);
      this.#unconfirmed?.delete(key);
      this.#noteChange();
    }
    this.#messages.next(message);
    if (key !== undefined) this.#watched?.get(key)?.next(message);
  }

  /** Throws if the change needs a value that this mirror does not have. */
  change(key: string, change: unknown): void {
    const base = applyChange(this.#bases.get(key), change);
    if (base === undefined) return this.retire(key);
    this.#bases.set(key, base);
    this.accept(copyJson(base), key);
  }

  retire(key: string): void {
    this.#bases.delete(key);
    this.#forget(key);
  }

  beginSnapshot(): void {
    this.settle(true);
    this.#copy = this.map;
    this.#unconfirmed = new Set(this.#latest.keys());
    this.#bases.clear();
    this.synced = false;
  }

  endSnapshot(): void {
    this.synced = true;
    this.#unconfirmed?.forEach((key) => this.#forget(key));
    this.#unconfirmed = undefined;
    if (this.#changes > 0) this.#copy = undefined;
    this.settle(true);
  }

  /** Follows each batch of frames, so that the map is copied once for all of them. */
  settle(isUrgent?: boolean): void {
    if (this.#hasUnreadable) {
      this.#hasUnreadable = false;
      this.#onGap();
    }
    const { size } = this.#latest;
    if (this.#unconfirmed || this.#changes === 0) return;
    if (this.#wasClockSwapped?.()) this.#pause = undefined;
    if (!isUrgent && this.#pause && this.#changes < size * CHANGED_SHARE) return;
    this.#changes = 0;
    if (!this.#maps?.observed) return;
    if (size > LARGE_MAP) this.#pause ??= this.#pauseFor(Math.min(size * PAUSE_PER_KEY, MAX_PAUSE));
    this.#maps.next(this.map);
  }

  end(error?: unknown): void {
    this.settle(true);
    this.#pause?.();
    for (const subject of [this.#messages, this.#maps, ...(this.#watched?.values() ?? [])]) {
      if (error) subject?.error(error);
      else subject?.complete();
    }
  }

  /** History for a subscriber that never comes would grow for good, so only the last events are kept. */
  #keep(missed: unknown[], data: unknown): void {
    const limit = Math.max(this.#stream.history?.maxMessages ?? 0, MAX_MISSED);
    if (missed.push(data) >= 2 * limit) missed.splice(0, limit);
  }

  #pauseFor(time: number): Cancel {
    this.#wasClockSwapped = markClock();
    return startTimer(time, () => {
      this.#pause = undefined;
      this.settle();
    });
  }

  /** A state that cannot be read takes the older one with it, which is no longer the current one. */
  #reject(error: ActorwireError, key: string | undefined): void {
    const isState = key !== undefined && !!this.#stream.keyOf;
    if (!isState) {
      this.#report(error);
      return this.#onGap();
    }
    this.#hasUnreadable = true;
    const message = `The state ${quote(key)} cannot be read, and is left out. ${error.message}`;
    this.#report(new ActorwireError('INVALID', message, { ...error, cause: error }));
    this.#forget(key);
  }

  /** The key of a message that failed its schema can usually still be read. */
  #guessKey(data: unknown): string | undefined {
    try {
      return this.#stream.keyOf?.(data);
    } catch {
      return undefined;
    }
  }

  #forget(key: string): void {
    if (!this.#latest.delete(key)) return;
    this.#noteChange();
    this.#watched?.get(key)?.next(undefined);
  }

  #noteChange(): void {
    this.#changes++;
    if (!this.#unconfirmed) this.#copy = undefined;
  }
}
