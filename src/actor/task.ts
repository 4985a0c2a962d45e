import { Subscription } from 'rxjs';
import type { Cell } from './cell.js';

/** The handle of a timer, a stream or other work. Users add teardowns to it, which may throw. */
export class Task extends Subscription {
  readonly #cell: Cell;

  constructor(cell: Cell, onEnd: () => void) {
    super(onEnd);
    this.#cell = cell;
  }

  override unsubscribe(): void {
    try {
      super.unsubscribe();
    } catch (error) {
      this.#cell.report('teardown', error);
    }
  }
}
