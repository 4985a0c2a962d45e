import { discard } from '../../core/host-streams.js';
import { LinkedList } from '../../core/linked-list.js';
import { Queue } from '../../core/queue.js';
import type { Sink } from '../../core/sink.js';
import { backlogError, Deferred, MAX_BACKLOG } from '../backpressure.js';
import { ListedCall, type ForwardingCall } from '../call.js';

/** Where a {@link Merge} sends its values. */
export interface MergeOutput<T> extends Omit<Sink<T>, 'complete'> {
  /** Called when a call is over and all of its values have gone out. */
  onRoom(): void;
}

/** Joins the replies of many calls into one, in the order of the calls or as values come. */
export class Merge<T> {
  readonly #calls = new LinkedList<MergedCall<T>>();
  #held = 0;

  constructor(
    private readonly ordered: boolean,
    private readonly output: MergeOutput<T>,
  ) {}

  get size(): number {
    return this.#calls.size;
  }

  add(): ForwardingCall<T> {
    const call: MergedCall<T> = new MergedCall(this.output, {
      streaming: () => this.output.streaming?.(),
      next: (value) => this.#pass(call, value),
      error: (error) => this.#end(call, { error }),
      complete: () => this.#end(call, 'complete'),
    });
    call.hasTurn = !this.ordered || this.#calls.size === 0;
    this.#calls.push(call);
    return call;
  }

  cancel(): void {
    // Cancel the newest call first. Cancelling the oldest would free a permit and start a call that
    // is about to be cancelled.
    for (let call; (call = this.#calls.last);) {
      this.#calls.remove(call);
      call.cancel();
      while (call.held.size > 0) discard(call.held.shift());
    }
  }

  #pass(call: MergedCall<T>, value: T): Promise<void> | void {
    if (call.hasTurn) return this.output.next(value);
    call.held.push(value);
    if (++this.#held > MAX_BACKLOG) return this.output.error(backlogError('callAll'));
    return call.resumed.promise;
  }

  #end(ended: MergedCall<T>, ending: Ending): void {
    ended.ending = ending;
    let call: MergedCall<T> | undefined = ended;
    while (call?.hasTurn && call.ending) {
      if (call.ending !== 'complete') return this.output.error(call.ending.error);
      this.#calls.remove(call);
      call = this.ordered ? this.#calls.first : undefined;
      if (call) this.#giveTurn(call);
    }
    this.output.onRoom();
  }

  #giveTurn(call: MergedCall<T>): void {
    while (call.held.size > 0) {
      this.#held--;
      void this.output.next(call.held.shift() as T);
    }
    call.hasTurn = true;
    call.resumed.resolve();
  }
}

type Ending = 'complete' | { readonly error: unknown };

class MergedCall<T> extends ListedCall<T> {
  readonly held = new Queue<T>();
  readonly resumed = new Deferred();
  hasTurn = false;
  ending: Ending | undefined;

  constructor(
    private readonly output: MergeOutput<T>,
    sink: Sink<T>,
  ) {
    super(sink);
  }

  override get closed(): boolean {
    return this.ended || this.output.closed === true;
  }
}
