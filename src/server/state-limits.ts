import { failure, type ActorwireError } from '../core/errors.js';
import { audienceIdOf, contentOf, type Publication } from './feed/entry.js';
import type { Journal } from './feed/journal.js';
import { memoryOf, STORE_OVERHEAD } from './feed/state-store.js';
import type { Limits } from './options.js';
import type { Refusals } from './stats.js';

/** Holds a node's states to `maxKeys` in each journal, and to `maxStateBytes` in all together. */
export class StateLimits {
  readonly maxKeys: number;
  readonly #maxBytes: number;
  /** What each retirement will free once the backplane has returned it, by its content. */
  readonly #retiring = new Map<string, number>();
  #retiringBytes = 0;

  constructor(
    limits: Limits,
    private readonly broadcasts: Journal,
    private readonly sources: Journal,
    private readonly refusals: Refusals,
  ) {
    this.maxKeys = limits.maxKeys;
    this.#maxBytes = limits.maxStateBytes;
  }

  get bytes(): number {
    return this.broadcasts.stateBytes + this.sources.stateBytes;
  }

  hasRoom(journal: Journal, publication: Publication): boolean {
    return this.#limitInTheWay(journal, publication) === undefined;
  }

  /** Throws `OVERLOADED` if there is no room. */
  check(journal: Journal, publication: Publication): void {
    const limit = this.#limitInTheWay(journal, publication);
    if (limit) throw this.#refusal(limit);
  }

  /** A retirement makes room when it is given, with a backplane as without. */
  retiring(retirement: Publication): void {
    const content = contentOf(retirement);
    const state = this.broadcasts.stateOf(retirement);
    if (!state || this.#retiring.has(content)) return;
    this.#retiring.set(content, memoryOf(state));
    this.#retiringBytes += memoryOf(state);
  }

  retired(retirement: Publication): void {
    if (this.#retiring.size === 0) return;
    const content = contentOf(retirement);
    this.#retiringBytes -= this.#retiring.get(content) ?? 0;
    this.#retiring.delete(content);
  }

  /** No retirement is on its way any more. */
  flushed(): void {
    if (this.#retiring.size > 0) this.#retiring.clear();
    this.#retiringBytes = 0;
  }

  #limitInTheWay(journal: Journal, state: Publication): 'maxKeys' | 'maxStateBytes' | undefined {
    if (state.key === undefined || state.json === undefined) return undefined;
    const keys = journal.keyCount - (journal === this.broadcasts ? this.#retiring.size : 0);
    const room = this.#maxBytes - this.bytes + this.#retiringBytes;
    // Far from both limits, the key need not be looked up.
    if (keys < this.maxKeys && memoryOf(state) + STORE_OVERHEAD <= room) return undefined;
    const replaced = journal.stateOf(state);
    if (!replaced && keys >= this.maxKeys) return 'maxKeys';
    const isFirst = !journal.find(audienceIdOf(state))?.states?.size;
    const growth =
      memoryOf(state) + (isFirst ? STORE_OVERHEAD : 0) - (replaced ? memoryOf(replaced) : 0);
    return growth > Math.max(room, 0) ? 'maxStateBytes' : undefined;
  }

  #refusal(limit: 'maxKeys' | 'maxStateBytes'): ActorwireError {
    this.refusals[limit]++;
    const kept = limit === 'maxKeys' ? `${this.maxKeys} keys` : `${this.bytes} bytes of states`;
    return failure('OVERLOADED', `${kept} are kept. Retire some, or raise ${limit}.`);
  }
}
