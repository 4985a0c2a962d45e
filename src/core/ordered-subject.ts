import { Subject } from 'rxjs';
import { Queue } from './queue.js';

/** A Subject whose observers all see one order, even if one of them emits in turn. */
export class OrderedSubject<T> extends Subject<T> {
  /** The first is being emitted. */
  readonly #values = new Queue<T>();
  /** The last value that observers were given, for a newcomer to start from. */
  latest: [T] | undefined;

  override next(value: T): void {
    const values = this.#values;
    values.push(value);
    if (values.size > 1) return;
    for (; values.size > 0; values.shift()) {
      this.latest = [values.at(0) as T];
      super.next(this.latest[0]);
    }
  }
}
