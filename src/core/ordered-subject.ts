import { Subject } from 'rxjs';
import { captureContext } from './async-context.js';

/** A Subject whose observers all see one order, even if one of them emits in turn. */
export class OrderedSubject<T> extends Subject<T> {
  /** During an emission, this holds the emissions that observers have asked for since it began. */
  #deferred: (() => void)[] | undefined;
  /** The last value that observers were given, for a newcomer to start from. */
  latest: [T] | undefined;

  override next(value: T): void {
    if (this.#deferred) {
      const context = captureContext();
      this.#deferred.push(() => context.runInAsyncScope(this.#emit, this, value));
      return;
    }
    this.#deferred = [];
    this.#emit(value);
    for (const emit of this.#deferred) emit();
    this.#deferred = undefined;
  }

  override complete(): void {
    if (this.#deferred) this.#deferred.push(() => super.complete());
    else super.complete();
  }

  #emit(value: T): void {
    this.latest = [value];
    super.next(value);
  }
}
