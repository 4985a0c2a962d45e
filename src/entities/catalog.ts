/* Answers `list` and `count` from the store alone, so that no entity starts for them. */
import { steadyNow } from '../core/clock.js';
import { macrotask } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { checkCount, checkOption } from '../core/options.js';
import { quote, reasonOf } from '../core/text.js';
import { closed } from './errors.js';
import { IndexReview, type ReviewHost } from './index-review.js';
import type { Condition } from './indexes.js';
import { attempt, escapeText, unescapeText } from './stores/operations.js';
import type { EntityFinder, Selection } from './stores/finder.js';
import { MAX_LOAD_SIZE } from './stores/store.js';

const MAX_PAGE = 500;
// Every pass of the review meets the same entities again.
const REPORT_PERIOD = 60_000;
const MAX_REPORTS = 10;

/** Which entities to give or to count. */
export interface EntityQuery<Indexes> {
  /** The value that each of these indexes must give. The first is looked up, so name the rarest first. */
  readonly where?:
    { readonly [Name in keyof Indexes]?: NonNullable<Indexes[Name]> | undefined } | undefined;
  /** Gives only the entities whose ids come after this one, such as the last id of the page before. */
  readonly after?: string | undefined;
  /**
   * The most entities to give.
   * @default Infinity
   */
  readonly limit?: number | undefined;
}

type Query = EntityQuery<Record<string, unknown>>;

interface Listed {
  id: string;
  state: unknown;
}

interface CatalogHost extends Omit<ReviewHost, 'leftOut'> {
  report(error: ActorwireError): void;
}

/** @internal */
export class Catalog {
  readonly #host: CatalogHost;
  #review: IndexReview | undefined;
  /** The entities that have been reported as left out since `#reportedSince`. */
  readonly #reported = new Set<string>();
  #reportedSince = -Infinity;
  #isClosed = false;

  constructor(host: CatalogHost) {
    this.#host = host;
    if (host.settings.indexes.keys.length > 0) this.#startReview();
  }

  async list(query: Query = {}): Promise<Listed[]> {
    const conditions = this.#conditionsOf(query);
    const { after, limit = Infinity } = query;
    checkOption('after', after, after === undefined || typeof after === 'string', 'an id');
    checkCount('limit', limit);
    await this.#startReview().whenCovered();
    const listed: Listed[] = [];
    await this.#walk(conditions, after, limit, (entity) => listed.push(entity));
    return listed;
  }

  async count(query: Query = {}): Promise<number> {
    const conditions = this.#conditionsOf(query);
    await this.#startReview().whenCovered();
    if (conditions.length > 1) return this.#walk(conditions, undefined, Infinity, () => {});
    return this.#ask((finder) => finder.count(this.#selectionOf(conditions)));
  }

  close(): void {
    this.#isClosed = true;
    this.#review?.close();
  }

  /** Visits the entities that meet the conditions, in order, and gives their number. */
  async #walk(
    conditions: readonly Condition[],
    after: string | undefined,
    limit: number,
    visit: (entity: Listed) => void,
  ): Promise<number> {
    const selection = this.#selectionOf(conditions);
    let last = after === undefined ? undefined : escapeText(after);
    let count = 0;
    // The pages grow, so that a small limit does not cost a query for each entity that is passed over.
    for (let size = Math.min(limit, MAX_PAGE); ; size = Math.min(2 * size, MAX_PAGE)) {
      const page = await this.#ask((finder) => finder.find(selection, last, size));
      let bytes = 0;
      for (const { id, data } of page) {
        const entity = this.#read(unescapeText(id), data, conditions);
        if (entity) visit(entity);
        if (entity && ++count === limit) return count;
        bytes += Buffer.byteLength(data);
        last = id;
      }
      // A database in another encoding counts other bytes, so half the limit may be what cut the page.
      if (page.length < size && bytes < MAX_LOAD_SIZE / 2) return count;
      await new Promise<void>(macrotask);
    }
  }

  #read(id: string, data: string, [first, ...others]: readonly Condition[]): Listed | undefined {
    try {
      const state = this.#host.settings.codec.stateOf(data, id).value;
      if (first?.holds(state) === false) return void this.#review?.hurry();
      return others.every((condition) => condition.holds(state)) ? { id, state } : undefined;
    } catch (error) {
      return void this.#leftOut(id, error);
    }
  }

  #leftOut(id: string, cause: unknown): void {
    if (steadyNow() - this.#reportedSince >= REPORT_PERIOD) {
      this.#reportedSince = steadyNow();
      this.#reported.clear();
    }
    if (this.#reported.has(id) || this.#reported.size >= MAX_REPORTS) return;
    this.#reported.add(id);
    const problem = `Entity ${quote(`${this.#host.settings.name}/${id}`)} is left out of list`;
    this.#host.report(failure('INVALID', `${problem}: ${reasonOf(cause)}`, cause));
  }

  #conditionsOf(query: Query): Condition[] {
    checkOption('query', query, typeof query === 'object' && query !== null, 'an object');
    return this.#host.settings.indexes.conditionsOf(query.where);
  }

  #selectionOf([first]: readonly Condition[]): Selection {
    return { name: escapeText(this.#host.settings.name), term: first?.term };
  }

  #startReview(): IndexReview {
    const finder = this.#finder();
    const { settings, store, timers } = this.#host;
    const storeFailed = (error: ActorwireError): void => this.#host.storeFailed(error);
    const leftOut = (id: string, error: unknown): void => this.#leftOut(id, error);
    timers.followClock();
    return (this.#review ??= new IndexReview(
      { settings, store, timers, storeFailed, leftOut },
      finder,
    ));
  }

  #ask<T>(operation: (finder: EntityFinder) => Promise<T>): Promise<T> {
    const finder = this.#finder();
    return attempt(() => operation(finder));
  }

  /** Throws if the store cannot be asked. */
  #finder(): EntityFinder {
    const { name, store } = this.#host.settings;
    if (this.#isClosed) throw closed(name);
    if (store.finder) return store.finder;
    const stores = 'memoryStore, sqliteStore, postgresStore or redisStore';
    throw failure('INVALID', `The store of ${quote(name)} cannot find entities. Use ${stores}.`);
  }
}
