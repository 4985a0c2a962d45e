import { LinkedList } from '../../core/linked-list.js';
import type { Sink } from '../../core/sink.js';
import { backlogError, Brake, MAX_BACKLOG } from '../backlog.js';
import { Relay } from '../relay.js';

/** Where a {@link Merge} sends its values. */
export interface MergeOutput<T> extends Omit<Sink<T>, 'complete'> {
  /** A call is over, and all of its values have gone out. */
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

  add(): Relay<T> {
    const call: MergedCall<T> = new MergedCall(this.output, {
      next: (value) => this.#pass(call, value),
      error: (error) => this.#end(call, { error }),
      complete: () => this.#end(call, 'complete'),
    });
    call.hasTurn = !this.ordered || this.#calls.size === 0;
    this.#calls.push(call);
    return call;
  }

  cancel(): void {
    // From the back, or each freed permit would start a call that is about to be cancelled.
    for (let call; (call = this.#calls.last);) {
      this.#calls.remove(call);
      call.cancel();
    }
  }

  #pass(call: MergedCall<T>, value: T): Promise<void> | void {
    if (call.hasTurn) return this.output.next(value);
    if (++this.#held > MAX_BACKLOG) return this.output.error(backlogError('callAll'));
    call.held.push(value);
    return call.brake.hold();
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
    for (const value of call.held) void this.output.next(value);
    this.#held -= call.held.length;
    call.held.length = 0;
    call.hasTurn = true;
    call.brake.release();
  }
}

type Ending = 'complete' | { readonly error: unknown };

class MergedCall<T> extends Relay<T> {
  readonly held: T[] = [];
  readonly brake = new Brake();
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
