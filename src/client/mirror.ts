import type { Observable } from 'rxjs';
import { Emitter } from '../core/emitter.js';
import type { Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';

/** The client's copy of the main stream or of one topic: its messages, and the latest of each key. */
export class Mirror<T> {
  readonly #latest = new Map<string, T>();
  readonly #messages = new Emitter<T>();
  readonly #maps = new Emitter<ReadonlyMap<string, T>>();
  readonly #watched = new Map<string, Emitter<T | undefined>>();
  readonly #report: Report;
  /** During a snapshot, the keys that it has not yet confirmed. */
  #unconfirmed: Set<string> | undefined;
  #copy: ReadonlyMap<string, T> | undefined;
  #hasChanged = false;
  #hasEnded = false;
  /** Whether a whole snapshot has arrived. */
  synced = false;

  constructor(report: Report) {
    this.#report = report;
  }

  get messages$(): Observable<T> {
    return this.#messages.observe(this.#report, () => [...this.#latest.values()]);
  }

  get latest$(): Observable<ReadonlyMap<string, T>> {
    return this.#maps.observe(this.#report, () => [this.#map()]);
  }

  latestOf(name: string | number): Observable<T | undefined> {
    const key = String(name);
    return new Guarded((subscriber) => {
      const values = this.#watched.get(key) ?? new Emitter();
      this.#watched.set(key, values);
      if (this.#hasEnded) values.complete();
      values.observe(this.#report, () => [this.#latest.get(key)]).subscribe(subscriber);
      return () => values.observed || this.#watched.delete(key);
    }, this.#report);
  }

  accept(message: T, key: string | undefined): void {
    if (key !== undefined) {
      this.#latest.set(key, message);
      this.#unconfirmed?.delete(key);
      this.#copy = undefined;
    }
    this.#messages.next(message);
    if (key !== undefined) this.#changed(key, message);
  }

  retire(key: string): void {
    if (this.#latest.delete(key)) this.#changed(key, undefined);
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
    if (this.#hasChanged && this.#maps.observed) this.#maps.next(this.#map());
    this.#hasChanged = false;
  }

  end(error?: unknown): void {
    this.settle();
    this.#hasEnded = true;
    for (const each of [this.#messages, this.#maps, ...this.#watched.values()])
      each.complete(error);
  }

  #map(): ReadonlyMap<string, T> {
    return (this.#copy ??= new Map(this.#latest));
  }

  #changed(key: string, message: T | undefined): void {
    this.#hasChanged = true;
    this.#copy = undefined;
    this.#watched.get(key)?.next(message);
  }
}
