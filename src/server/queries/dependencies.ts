import { isObservable, Subscription } from 'rxjs';
import { detachedContext } from '../../core/async-context.js';
import { createBackoff } from '../../core/backoff.js';
import { isTableChanges, type ChangeFeed, type TableChanges } from '../../core/changes.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import { Retrier } from '../../core/retrier.js';
import { reasonOf } from '../../core/text.js';
import { notPromised } from '../../core/validate.js';
import type { Watchable } from '../stream-rules.js';

/** The query that depends on them. */
export interface Dependent {
  changed(): void;
  /** `isBlind` has changed. */
  sightChanged(): void;
  /** Many queries may be given the same error, which is reported once. */
  report(error: ActorwireError): void;
}

const RETRY_BACKOFF = createBackoff(undefined, { initial: 100, max: 10_000 });

/** Listens to what the `on` of one query gives. If any of that fails, it starts again with backoff. */
export class Dependencies {
  readonly #retrier = new Retrier(RETRY_BACKOFF);
  readonly #feeds = new Set<ChangeFeed>();
  /** The tables whose log cannot be read now. */
  readonly #unreadable = new Set<TableChanges>();
  #listening = new Subscription();
  #isBroken = false;

  constructor(
    private readonly target: Watchable,
    private readonly dependent: Dependent,
  ) {}

  /** Whether a change could be missed now. */
  get isBlind(): boolean {
    return this.#isBroken || this.#unreadable.size > 0;
  }

  get feeds(): ReadonlySet<ChangeFeed> {
    return this.#feeds;
  }

  start(): void {
    detachedContext().runInAsyncScope(this.#listen, this);
  }

  stop(): void {
    this.#retrier.cancel();
    this.#feeds.clear();
    this.#unreadable.clear();
    try {
      this.#listening.unsubscribe();
    } catch (cause) {
      this.dependent.report(this.#failure(cause));
    }
  }

  #listen(): void {
    const { params, rules } = this.target;
    const listening = (this.#listening = new Subscription());
    try {
      for (const one of notPromised('on', rules.on?.(params)) ?? []) {
        if (!listening.closed) listening.add(this.#listenTo(one));
      }
    } catch (cause) {
      return this.#break(cause);
    }
    if (listening.closed || !this.#isBroken) return;
    // Whatever happened while nothing listened is made up for by a run.
    void lookAt(this.#feeds).then(() => {
      if (listening.closed) return;
      this.#isBroken = false;
      this.dependent.changed();
      this.dependent.sightChanged();
    });
  }

  #listenTo(one: unknown): Subscription | (() => void) {
    const { dependent } = this;
    if (isObservable(one)) {
      const listening = this.#listening;
      let isSubscribed = false;
      const subscription = one.subscribe({
        next: () => {
          if (isSubscribed) this.#retrier.reset();
          dependent.changed();
        },
        error: (cause: unknown) => listening.closed || this.#break(cause),
      });
      isSubscribed = true;
      return subscription;
    }
    if (!isTableChanges(one)) {
      throw failure('INVALID', 'It must give Observables, and what changes.of() gives.');
    }
    this.#feeds.add(one.feed);
    return one.feed.listen(one, {
      changed: () => dependent.changed(),
      warned: (error) => dependent.report(error),
      failed: (error) => {
        this.#unreadable.add(one);
        dependent.sightChanged();
        dependent.report(error);
      },
      recovered: () => {
        if (this.#unreadable.delete(one)) dependent.sightChanged();
      },
    });
  }

  #break(cause: unknown): void {
    const isNews = this.#retrier.failures === 0 || !this.#isBroken;
    this.stop();
    this.#isBroken = true;
    this.#retrier.retry(() => this.start());
    this.dependent.sightChanged();
    if (isNews) this.dependent.report(this.#failure(cause));
  }

  #failure(cause: unknown): ActorwireError {
    const message = `The "on" of the ${this.target.description} failed: ${reasonOf(cause)}`;
    return failure('FAILED', message, cause);
  }
}

/** Resolves when the feeds have told of all that was committed. A feed that cannot says so to its listeners. */
export async function lookAt(feeds: Iterable<ChangeFeed>): Promise<void> {
  await Promise.allSettled([...feeds].map((feed) => feed.look()));
}
