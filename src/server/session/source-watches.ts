import { startTimer } from '../../core/env.js';
import type { ActorwireError } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import type { Feed } from '../feed/feed.js';
import { catchUp } from '../queries/catch-up.js';
import { RunningQuery } from '../queries/running-query.js';
import type { SourceLease, Sources } from '../sources/sources.js';
import type { Watch } from './watch.js';

/** What one session holds of sources and queries. */
export class SourceWatches {
  readonly #leases = new Map<Watch, SourceLease>();
  readonly #queries = new Map<Watch, RunningQuery>();
  /** The watches whose query is not yet known to have all that was written before they asked. */
  readonly #waiting = new Map<Watch, Cancel>();

  constructor(
    private readonly sources: Sources,
    private readonly feed: Feed,
  ) {}

  get hasQueries(): boolean {
    return this.#queries.size > 0;
  }

  /** Whether the watch must be sent nothing yet. */
  isWaiting(watch: Watch): boolean {
    return this.#waiting.has(watch);
  }

  /**
   * Throws `OVERLOADED` at `maxSources`.
   * @param onReady - Is called when `isWaiting` stops being true.
   */
  add(watch: Watch, onReady: () => void, onRefusal: (error: ActorwireError) => void): void {
    const lease = this.sources.watch(watch.target, onRefusal);
    const { producer } = lease;
    this.#leases.set(watch, lease);
    if (!(producer instanceof RunningQuery)) return;
    this.#queries.set(watch, producer);
    const ready = (): void => {
      this.#waiting.delete(watch);
      onReady();
    };
    this.#waiting.set(watch, catchUp([producer], false, ready));
  }

  delete(watch: Watch, mayResume: boolean): void {
    this.#waiting.get(watch)?.();
    this.#waiting.delete(watch);
    this.#queries.delete(watch);
    this.#leases.get(watch)?.release(mayResume);
    this.#leases.delete(watch);
  }

  /**
   * Calls `done` once every query has what was committed by now and its client is about to be sent
   * that, or after `timeout`. It never calls back before it returns.
   */
  catchUp(timeout: number, done: () => void): Cancel {
    const watches = [...this.#queries.keys()];
    let left = watches.length;
    const cancel = (): void => {
      cancelWait();
      cancelTimer();
    };
    const finish = (): void => {
      cancel();
      done();
    };
    const cancelTimer = startTimer(timeout, finish);
    const cancelWait = catchUp([...this.#queries.values()], true, (index) => {
      const subscription = watches[index]?.subscription;
      if (subscription) this.feed.hurry(subscription);
      if (--left === 0) finish();
    });
    return cancel;
  }
}
