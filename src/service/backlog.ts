import { failure, type ActorwireError } from '../core/errors.js';

/** The most values held for an Observable, which cannot be asked to pause. */
export const MAX_BACKLOG = 100_000;

export function backlogError(holder: string): ActorwireError {
  return failure(
    'OVERLOADED',
    `${holder} fell ${MAX_BACKLOG} values behind an Observable. Slow it, or use an async iterable, which can pause.`,
  );
}

/** The promise that a sink returns to pause its producer. It is only made when needed. */
export class Brake {
  #pause: Promise<void> | undefined;
  #resume: (() => void) | undefined;

  hold(): Promise<void> {
    return (this.#pause ??= new Promise((resolve) => (this.#resume = resolve)));
  }

  release(): void {
    this.#resume?.();
    this.#pause = this.#resume = undefined;
  }
}
