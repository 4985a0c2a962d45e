/*
 * The one way from entities to a store. The loads of one moment share a query and the writes a
 * commit, also across names. Every operation settles, and any text becomes a key that a store can hold.
 */
import { startDeadline } from '../../core/clock.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { isRefusal, outcomeUnknown, refusal, unavailable } from '../errors.js';
import { Batcher } from './batcher.js';
import type { Alarm, EntityKey, EntityStore, EntityWrite, Loaded } from './store.js';

// Longer than the built-in stores wait, since they know better whether a write may have been made.
const TIMEOUT = 8000;

const clients = new WeakMap<EntityStore, StoreClient>();

export class StoreClient {
  readonly loads: Batcher<EntityKey, Loaded>;
  readonly saves: Batcher<EntityWrite, boolean>;
  readonly #store: EntityStore;
  /** The characters of JSON that entities have committed and the store has not yet confirmed. */
  unsavedSize = 0;
  #users = 0;

  private constructor(store: EntityStore) {
    this.#store = store;
    this.loads = new Batcher(
      (keys) => attempt(async () => atLeast(1, await store.load(keys))),
      ({ id }) => id.length,
    );
    this.saves = new Batcher(
      (writes) => attempt(async () => atLeast(writes.length, await store.save(writes)), true),
      bytesOf,
    );
  }

  /** Each call needs a `release`. */
  static acquire(store: EntityStore): StoreClient {
    const client = clients.get(store) ?? new StoreClient(store);
    clients.set(store, client);
    client.#users++;
    return client;
  }

  async release(): Promise<void> {
    if (--this.#users === 0) await attempt(async () => this.#store.close?.());
  }

  /** Resolves once the commit that is under way, if there is one, has ended. */
  afterCurrentSave(): Promise<void> {
    return new Promise((resolve) => {
      const end = (): undefined => void resolve();
      this.saves.add({ input: end, done: end, failed: end });
    });
  }

  alarms(name: string, until: number, limit: number): Promise<Alarm[]> {
    return attempt(async () => {
      const alarms = await this.#store.alarms(escapeText(name), until, limit);
      return alarms.map(({ id, time }) => ({ id: unescapeText(id), time }));
    });
  }

  async prune(now: number, signal: AbortSignal): Promise<void> {
    await this.#store.prune(now, signal);
  }
}

/**
 * Postgres refuses NUL, and UTF-8 has no form for half a surrogate pair, so two ids could become
 * one. JSON's escapes avoid both, and leave ordinary text as it is.
 */
export function escapeText(text: string): string {
  return JSON.stringify(text).slice(1, -1);
}

export function unescapeText(text: string): string {
  return JSON.parse(`"${text}"`) as string;
}

function bytesOf({ entity, records }: EntityWrite): number {
  const add = (sum: number, { data }: { data: string }): number => sum + Buffer.byteLength(data);
  return records.reduce(add, entity ? add(0, entity) : 0);
}

function atLeast<T>(count: number, results: readonly T[]): T[] {
  if (results?.length >= count) return [...results];
  throw failure('OUTCOME_UNKNOWN', 'The store gave fewer results than it was asked for.');
}

/** Rejects with `UNAVAILABLE`, a refusal, or for a write that may be made `OUTCOME_UNKNOWN`. */
export function attempt<T>(operation: () => Promise<T>, isWrite = false): Promise<T> {
  return new Promise((resolve, reject) => {
    const fail = (cause: unknown, mayBeMade: boolean): void => {
      if (isRefusal(cause)) reject(refusal(cause));
      else reject(isWrite && mayBeMade ? outcomeUnknown(cause) : unavailable(cause));
    };
    const cancelDeadline = startDeadline(TIMEOUT, () =>
      fail(new Error(`The store did not answer within ${TIMEOUT} ms.`), true),
    );
    void operation()
      .then(resolve, (cause: unknown) =>
        fail(cause, cause instanceof ActorwireError && cause.code === 'OUTCOME_UNKNOWN'),
      )
      .then(cancelDeadline);
  });
}
