/*
 * Keeps the indexes right for what was written without them: before they existed, or by a process that
 * does not know them. Such a process leaves no sign in the store, so this compares every entity's
 * version with that of its entries, in one pass after another. The first pass runs at full speed, and
 * `list` and `count` wait for it. Later passes take one page a second, unless they find work.
 */
import { detachedContext } from '../core/async-context.js';
import { steadyNow, type Timers } from '../core/clock.js';
import { macrotask } from '../core/env.js';
import type { ActorwireError } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import { closed, isRefusal } from './errors.js';
import type { Settings } from './options.js';
import type { StoreClient } from './stores/client.js';
import type { EntityFinder, Reindexed } from './stores/finder.js';
import { attempt, escapeText, keyOf, unescapeText } from './stores/operations.js';
import { hasState } from './stores/store.js';

const IDLE_PAUSE = 1000;
const IDLE_PAGE = 200;
const FULL_PAGE = 2000;
/** A pass that hurries still rests this many times as long as it works, since its work may never end. */
const REST = 4;

export interface ReviewHost {
  readonly settings: Settings;
  readonly store: StoreClient;
  readonly timers: Timers;
  storeFailed(error: ActorwireError): void;
  /** An entity is missing from the results, since its state cannot be read or indexed. */
  leftOut(id: string, error: unknown): void;
}

interface Waiter {
  resolve(): void;
  reject(error: unknown): void;
}

export class IndexReview {
  #cursor: string | undefined;
  /** Those who wait for the first pass, until it has ended. */
  #waiters: Waiter[] | undefined = [];
  /** The count of passes that are to hurry, with the present one. */
  #hurriedPasses = 0;
  /** It is set between two pages. */
  #cancelPause: Cancel | undefined;
  #isClosed = false;

  constructor(
    private readonly host: ReviewHost,
    private readonly finder: EntityFinder,
  ) {
    this.#stepNow();
  }

  /** Resolves once the indexes cover all that was saved before this review began. */
  whenCovered(): Promise<void> {
    return new Promise((resolve, reject) => {
      if (!this.#waiters) return resolve();
      this.#waiters.push({ resolve, reject });
      if (this.#cancelPause) this.#stepNow();
    });
  }

  /** An entry has turned out wrong, so others may be, also among those that this pass has seen. */
  hurry(): void {
    this.#hurriedPasses = 2;
  }

  close(): void {
    this.#isClosed = true;
    this.#cancelPause?.();
    this.#failWaiters(closed(this.host.settings.name));
  }

  #stepNow(): void {
    this.#cancelPause?.();
    this.#cancelPause = undefined;
    detachedContext().runInAsyncScope(() => macrotask(() => void this.#step()));
  }

  async #step(): Promise<void> {
    const startedAt = steadyNow();
    let pause = IDLE_PAUSE;
    try {
      await this.#reviewPage();
      if (this.#cursor === undefined) this.#endPass();
      else if (this.#waiters) return this.#stepNow();
      else if (this.#hurriedPasses > 0) pause = REST * (steadyNow() - startedAt);
    } catch (error) {
      if (this.#isClosed) return;
      this.#failWaiters(error);
      this.host.storeFailed(error as ActorwireError);
    }
    if (!this.#isClosed) this.#cancelPause = this.host.timers.start(pause, () => this.#stepNow());
  }

  #endPass(): void {
    this.#hurriedPasses = this.#waiters ? 0 : Math.max(this.#hurriedPasses - 1, 0);
    for (const { resolve } of this.#waiters ?? []) resolve();
    this.#waiters = undefined;
  }

  #failWaiters(error: unknown): void {
    for (const { reject } of this.#waiters?.splice(0) ?? []) reject(error);
  }

  async #reviewPage(): Promise<void> {
    const { indexes, name } = this.host.settings;
    const size = this.#waiters || this.#hurriedPasses > 0 ? FULL_PAGE : IDLE_PAGE;
    const page = await this.#ask(() =>
      this.finder.review(escapeText(name), indexes.keys, this.#cursor, size),
    );
    const remade = await Promise.all(page.ids.map((id) => this.#remake(unescapeText(id))));
    const entities = remade.filter((entity) => entity !== undefined);
    if (entities.length > 0) await this.#ask(() => this.finder.reindex(escapeText(name), entities));
    if (entities.length > 0 || page.hasMended) this.hurry();
    this.#cursor = page.next;
  }

  /** A store that is asked after its close would open again, and keep the process alive. */
  async #ask<T>(operation: () => Promise<T>): Promise<T> {
    if (this.#isClosed) throw closed(this.host.settings.name);
    return attempt(operation);
  }

  /** Only the entries are kept of each state, so a page of large states does not fill the heap. */
  #remake(id: string): Promise<Reindexed | undefined> {
    const { settings, store } = this.host;
    const key = keyOf(settings.name, id);
    return new Promise((resolve, reject) => {
      const leaveOut = (error: unknown): void => {
        this.host.leftOut(id, error);
        resolve(undefined);
      };
      store.loads.add({
        input: () => (this.#isClosed ? void resolve(undefined) : key),
        done({ entity }) {
          if (!hasState(entity)) return resolve(undefined);
          try {
            const entries = settings.indexes.entriesOf(settings.codec.stateOf(entity.data, id));
            resolve({ id: key.id, version: entity.version, entries });
          } catch (error) {
            leaveOut(error);
          }
        },
        failed: (error) => (isRefusal(error) ? leaveOut(error) : reject(error)),
      });
    });
  }
}
