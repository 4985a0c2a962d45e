import type { Mail } from '../actor/mailbox/mailbox.js';
import type { Sink } from '../core/sink.js';
import { isUnavailable, outcomeUnknown } from './errors.js';
import { undoneError, type PersistentState, type Waiter } from './persistent-state.js';

/**
 * Stands between a handler and its asker. It holds back each value, and the end, until all the state
 * that the handler could have seen is saved. An error waits too, since it may tell of that state.
 */
export class SavedAnswer implements Sink<unknown> {
  /** The handler runs beside the mail, so some of its changes may be saved while others are not. */
  isStream = false;
  protected isOver = false;
  #state: PersistentState | undefined = undefined;
  #undoneBefore = 0;
  #writesBefore = 0;
  #changedInWrite = Infinity;
  #isFinishing = false;

  constructor(
    readonly mail: Mail,
    private readonly asker: Sink<unknown>,
  ) {}

  get closed(): boolean {
    return this.isOver || this.asker.closed === true;
  }

  get hasBegun(): boolean {
    return this.#state !== undefined;
  }

  /** The mail's turn begins. */
  begin(state: PersistentState): void {
    this.#state = state;
    this.#writesBefore = state.writes;
  }

  /** The mail's turn has committed a change, which the next write will hold. */
  noteChange(): void {
    this.#changedInWrite = (this.#state?.writes ?? 0) + 1;
  }

  /** The turn has ended, and the handler goes on beside the mail. */
  beginStream(): void {
    this.isStream = true;
    this.#undoneBefore = this.#state?.undone ?? 0;
  }

  finishing(): void {
    this.#isFinishing = true;
  }

  streaming(): void {
    if (!this.isOver) this.asker.streaming?.();
  }

  next(value: unknown): Promise<void> | void {
    if (this.#isFinishing)
      return this.#checkToPass() ? this.#last(value) : this.#hold(this.#last, value);
    if (this.#checkToPass()) return this.asker.next(value);
    return new Promise((resolve) => this.#hold(() => resolve(this.asker.next(value)), undefined));
  }

  error(error: unknown): void {
    if (this.#checkToPass()) this.#fail(error);
    else this.#hold(this.#fail, error);
  }

  complete(): void {
    // The last value brings the end with it.
    if (this.#isFinishing) return;
    if (this.#checkToPass()) this.#complete();
    else this.#hold(this.#complete, undefined);
  }

  /** Whether a write has left with its turn's changes, or with `evenOthers` any since its turn began. */
  protected mayBeWritten(evenOthers: boolean): boolean {
    const writes = this.#state?.writes ?? 0;
    return evenOthers ? writes > this.#writesBefore : writes >= this.#changedInWrite;
  }

  /** Called once, just before the asker hears of the end. */
  protected end(): void {
    this.isOver = true;
  }

  protected reject(error: unknown): void {
    this.asker.error(error);
  }

  /** Ends the answer if it is void by now, and gives whether it can go on without waiting for the store. */
  #checkToPass(): boolean {
    const state = this.#state;
    state?.checkLease();
    if (this.isStream && state?.undone !== this.#undoneBefore) this.#abort(undoneError());
    return (!state || state.isSaved) && !this.isOver;
  }

  #hold<T>(pass: (this: this, value: T) => void, value: T): void {
    if (this.isOver) return;
    const waiter: Waiter = (error) => {
      if (error) this.mail.context.runInAsyncScope(this.#abort, this, error);
      else if (!this.isOver) this.mail.context.runInAsyncScope(pass, this, value);
    };
    // Any other answer was fixed when its turn ended, so a later turn that fails must not fail it.
    if (this.isStream) this.#state?.whenSaved(waiter);
    else this.#state?.whenCommitsSaved(waiter);
  }

  #last(value: unknown): void {
    this.end();
    this.asker.finishing?.();
    void this.asker.next(value);
    if (!this.asker.closed) this.asker.complete();
  }

  #complete(): void {
    this.end();
    this.asker.complete();
  }

  #fail(error: unknown): void {
    // A handler that has saved a change may pass on another entity's "took no effect".
    const isUntrue = this.#changedInWrite < Infinity && this.isStream && isUnavailable(error);
    this.end();
    this.reject(isUntrue ? outcomeUnknown(error) : error);
  }

  #abort(error: unknown): void {
    if (this.isOver) return;
    this.#fail(error);
    this.mail.cancel();
  }
}
