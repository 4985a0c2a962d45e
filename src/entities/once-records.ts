import { wallTime } from '../core/env.js';
import {
  ActorwireError,
  failure,
  isTransient,
  type ActorwireErrorOptions,
} from '../core/errors.js';
import type { Resolved } from '../core/options.js';
import { Queue } from '../core/queue.js';
import { quote } from '../core/text.js';
import type { OnceRecord } from './stores/store.js';
import { parseTagged, stringifyTagged } from './tagged-json.js';

/** How many answers to `once` calls an entity keeps, and for how long. */
export interface OnceOptions {
  /**
   * A repeat that comes later than this runs again. A client sends an `idempotent` request again
   * for at most five minutes, so keep it well above that.
   * @default 600_000
   */
  readonly maxAge?: number | undefined;
  /**
   * While an entity has this many records, a call with a new key fails with `OVERLOADED`.
   * @default 100_000
   */
  readonly maxRecords?: number | undefined;
  /**
   * The same, while an entity's records hold this many characters of JSON.
   * @default 64 MiB
   */
  readonly maxBytes?: number | undefined;
}

/** How a handler ended. */
export type Outcome = { readonly value: unknown } | { readonly error: ActorwireError };

/** The `data` of a record. */
interface Saved {
  readonly key: string;
  readonly message: string;
  readonly value?: unknown;
  readonly error?: { code: string; message: string } & Omit<ActorwireErrorOptions, 'cause'>;
}

/** Whether a thrown error is the entity's answer, and not a mishap that a repeat may get past. */
export function isAnswer(error: unknown): error is ActorwireError {
  return error instanceof ActorwireError && !isTransient(error);
}

/** The answers that one entity has given to `once` calls. None is dropped before its age. */
export class OnceRecords {
  readonly #limits: Resolved<OnceOptions>;
  readonly #byKey = new Map<string, OnceRecord>();
  /** The keys, the oldest first. */
  readonly #keys = new Queue<string>();
  /** When the last record expires. */
  expiresAt = 0;
  /** The characters of JSON in the records. */
  size = 0;

  constructor(limits: Resolved<OnceOptions>, stored: readonly OnceRecord[]) {
    this.#limits = limits;
    const now = wallTime();
    const live = stored.filter(({ expiresAt }) => expiresAt > now);
    for (const record of live.sort((a, b) => a.expiresAt - b.expiresAt)) {
      this.add((parseTagged(record.data) as Saved).key, record);
    }
  }

  /** What the call must be answered with instead of running, if anything. */
  find(key: string, message: string): Outcome | undefined {
    this.#dropExpired();
    const record = this.#byKey.get(key);
    if (!record) return this.#refusal();
    const { error, value, message: first } = parseTagged(record.data) as Saved;
    if (first !== message) {
      const problem = `The key ${quote(key)} was used for ${quote(first)}, so ${quote(message)} needs another.`;
      return { error: failure('INVALID', problem) };
    }
    return error ? { error: new ActorwireError(error.code, error.message, error) } : { value };
  }

  /** Throws `INVALID` if the answer cannot be saved. */
  create(key: string, message: string, outcome: Outcome): OnceRecord {
    const saved: Saved =
      'error' in outcome
        ? { key, message, error: fieldsOf(outcome.error) }
        : { key, message, ...(outcome.value !== undefined && outcome) };
    const data = stringifyTagged(saved, `The answer to ${quote(message)}`);
    return { data, expiresAt: Math.ceil(wallTime() + this.#limits.maxAge) };
  }

  add(key: string, record: OnceRecord): void {
    this.size += record.data.length - (this.#byKey.get(key)?.data.length ?? 0);
    this.#byKey.set(key, record);
    this.#keys.push(key);
    this.expiresAt = Math.max(this.expiresAt, record.expiresAt);
  }

  #dropExpired(): void {
    const now = wallTime();
    for (let key; (key = this.#keys.at(0)) !== undefined; this.#keys.shift()) {
      const record = this.#byKey.get(key);
      if (record && record.expiresAt > now) return;
      this.size -= record?.data.length ?? 0;
      this.#byKey.delete(key);
    }
  }

  /** The answer to a new key, if there is no room for its record. */
  #refusal(): Outcome | undefined {
    const { maxRecords, maxBytes, maxAge } = this.#limits;
    const count = this.#byKey.size;
    if (count < maxRecords && this.size < maxBytes) return undefined;
    const problem = `The entity has had ${count} calls with once in ${maxAge} ms.`;
    const limit = count < maxRecords ? 'maxBytes' : 'maxRecords';
    return { error: failure('OVERLOADED', `${problem} Wait, or raise once.${limit}.`) };
  }
}

function fieldsOf({ code, message, expose, data, issues }: ActorwireError): Saved['error'] {
  return { code, message, expose, ...(data !== undefined && { data }), ...(issues && { issues }) };
}
