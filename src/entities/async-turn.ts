/**
 * The turn of an async handler or section, with the critical sections that begin while it runs. It
 * lasts until they have all ended, since one that is not awaited has seen the turn's changes too.
 */
export class AsyncTurn {
  #sections = 0;
  /** It is set once the handler has ended and only sections are left. */
  #onSectionEnd: (() => void) | undefined;
  #failure: { readonly error: unknown } | undefined;

  /** Use the result in place of `section`, since a second listener would hide who awaits it. */
  join<T>(section: PromiseLike<T>): Promise<T> {
    this.#sections++;
    return Promise.resolve(section).then(
      (value) => (this.#leave(), value),
      (error: unknown) => {
        // A handler that still runs may catch the error. After it has ended, only the turn can fail.
        if (this.#onSectionEnd) this.#failure ??= { error };
        this.#leave();
        throw error;
      },
    );
  }

  /** Calls `commit` or `abort` once the handler has ended, at a moment when no section runs. */
  finish(
    handler: PromiseLike<unknown>,
    commit: (answer: unknown) => unknown,
    abort: (error: unknown) => unknown,
  ): Promise<unknown> {
    return Promise.resolve(handler).then(
      (answer) =>
        this.#afterSections(() => (this.#failure ? abort(this.#failure.error) : commit(answer))),
      (error: unknown) => this.#afterSections(() => abort(error)),
    );
  }

  #leave(): void {
    this.#sections--;
    this.#onSectionEnd?.();
  }

  #afterSections(end: () => unknown): unknown {
    if (this.#sections === 0) return end();
    const sectionEnded = new Promise<void>((resolve) => (this.#onSectionEnd = resolve));
    return sectionEnded.then(() => this.#afterSections(end));
  }
}
