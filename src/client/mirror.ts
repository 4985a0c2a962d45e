import { Subject, type Observable } from 'rxjs';
import type { Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';

/** The client's copy of the main stream or of one topic: its messages, and the latest of each key. */
export class Mirror<T> {
  readonly #latest = new Map<string, T>();
  readonly #messages = new Subject<T>();
  readonly #changedKeys = new Subject<string>();
  readonly #settled = new Subject<void>();
  readonly #report: Report;
  /** During a snapshot, the keys that it has not yet confirmed. */
  #unconfirmed: Set<string> | undefined;
  #copy: ReadonlyMap<string, T> | undefined;
  #hasChanged = false;
  /** Whether a whole snapshot has arrived. */
  synced = false;

  constructor(report: Report) {
    this.#report = report;
  }

  get messages$(): Observable<T> {
    return new Guarded((subscriber) => {
      this.#messages.subscribe(subscriber);
      for (const message of [...this.#latest.values()]) subscriber.next(message);
    }, this.#report);
  }

  get latest$(): Observable<ReadonlyMap<string, T>> {
    return this.#view(this.#settled, () => (this.#copy ??= new Map(this.#latest)));
  }

  latestOf(key: string): Observable<T | undefined> {
    return this.#view(this.#changedKeys, () => this.#latest.get(key), key);
  }

  accept(message: T, key: string | undefined): void {
    if (key !== undefined) {
      this.#latest.set(key, message);
      this.#unconfirmed?.delete(key);
      this.#copy = undefined;
    }
    this.#messages.next(message);
    if (key !== undefined) this.#changed(key);
  }

  retire(key: string): void {
    if (!this.#latest.delete(key)) return;
    this.#copy = undefined;
    this.#changed(key);
  }

  beginSnapshot(): void {
    this.synced = false;
    this.#unconfirmed = new Set(this.#latest.keys());
  }

  endSnapshot(): void {
    this.synced = true;
    this.#unconfirmed?.forEach((key) => this.retire(key));
    this.#unconfirmed = undefined;
  }

  /** Called after each batch of frames, so that the map is copied once for all of them. */
  settle(): void {
    if (!this.#hasChanged) return;
    this.#hasChanged = false;
    this.#settled.next();
  }

  end(error?: unknown): void {
    this.settle();
    for (const subject of [this.#messages, this.#changedKeys, this.#settled]) {
      if (error) subject.error(error);
      else subject.complete();
    }
  }

  #changed(key: string): void {
    this.#hasChanged = true;
    this.#changedKeys.next(key);
  }

  /** Gives `read()` at once, and again whenever `changes` gives `wanted`. */
  #view<Change, V>(changes: Subject<Change>, read: () => V, wanted?: Change): Observable<V> {
    return new Guarded((subscriber) => {
      subscriber.next(read());
      return changes.subscribe({
        next: (change) => change === wanted && subscriber.next(read()),
        error: (error: unknown) => subscriber.error(error),
        complete: () => subscriber.complete(),
      });
    }, this.#report);
  }
}
