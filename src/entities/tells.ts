/* The tells to the entities of one name. No caller waits for a tell, so this hears how each one ends. */
import type { Cell } from '../actor/cell/cell.js';
import { ActorwireError, failure } from '../core/errors.js';
import type { Sink } from '../core/sink.js';
import { quote, reasonOf } from '../core/text.js';
import { EntityCall } from './call.js';

export class Tells {
  #open = 0;
  #waiters: (() => void)[] = [];

  constructor(
    private readonly name: string,
    private readonly parent: Cell,
  ) {}

  create(
    id: string,
    message: string,
    args: readonly unknown[],
    key: string | undefined,
  ): EntityCall {
    let isOpen = true;
    const end = (): void => {
      if (!isOpen) return;
      isOpen = false;
      if (--this.#open === 0) for (const waiter of this.#waiters.splice(0)) waiter();
    };
    const error = (cause: unknown): void => {
      end();
      this.#failed(call, cause);
    };
    // A handler that goes on beside the mail has had its turn, and may never end.
    const sink: Sink<unknown> = { streaming: end, next: end, error, complete: end };
    const call = new EntityCall(id, 'tell', message, args, key, sink);
    this.#open++;
    return call;
  }

  /** Resolves once no tell is left, on this node or another. It gives nothing if none is left now. */
  whenHandled(): Promise<void> | undefined {
    return this.#open > 0 ? new Promise((resolve) => this.#waiters.push(resolve)) : undefined;
  }

  #failed({ id, message, args, hasBegun, isInDoubt }: EntityCall, error: unknown): void {
    const { runtime, status } = this.parent;
    const actor = `${this.name}/${id}`;
    if (!hasBegun && !isInDoubt && error instanceof ActorwireError) {
      return runtime.deadLetters.announce(status, { actor, message, args, error }, false);
    }
    const problem = `Entity ${quote(actor)} failed in ${quote(message)}: ${reasonOf(error)}`;
    runtime.errors.report(failure('FAILED', problem, error));
  }
}
