/* What a sink needs to slow its producer: a promise that pauses it, and a limit if it cannot pause. */
import { failure, type ActorwireError } from '../core/errors.js';

/** The most values held for an Observable, which cannot be asked to pause. */
export const MAX_BACKLOG = 100_000;

export function backlogError(holder: string): ActorwireError {
  return failure(
    'OVERLOADED',
    `${holder} fell ${MAX_BACKLOG} values behind an Observable. Slow it, or use an async iterable, which can pause.`,
  );
}

/** A promise that its owner resolves. It is made when first read, and anew after each `resolve`. */
export class Deferred {
  #promise: Promise<void> | undefined;
  #resolve: (() => void) | undefined;

  get promise(): Promise<void> {
    return (this.#promise ??= new Promise((resolve) => (this.#resolve = resolve)));
  }

  resolve(): void {
    this.#resolve?.();
    this.#promise = this.#resolve = undefined;
  }
}
