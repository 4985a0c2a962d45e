import type { $ZodType } from 'zod/v4/core';
import type { Codec } from '../channel/codec.js';
import { QuickCodec } from '../channel/quick-codec.js';
import { hasTrait, TRANSFORMS, UNSTABLE } from '../channel/schema-survey.js';
import { kindOf } from '../core/answer.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { quote, reasonOf } from '../core/text.js';
import type { StoredEntity } from './stores/store.js';

/** The number of the stored layout, which covers an entity's once-records too. */
const FORMAT = 1;
/** The layout of a state that has a version. A release that would drop the version refuses this one. */
const VERSIONED_FORMAT = 2;

/** A valid state. Its `value` is read from its `json`, so a restart gives the same one. */
export interface EncodedState {
  readonly json: string;
  /** If a part of it cannot be frozen, each read gives a new copy. */
  readonly value: unknown;
  readonly isFrozen: boolean;
  /** The `version` of the entities whose schema it fits. */
  readonly version: number;
}

/** A state as it was read from a store. */
export interface ReadState {
  readonly state: EncodedState;
  /** Whether it has a version, or values from a default or `migrate`, that the store lacks. */
  readonly isChanged: boolean;
}

type Migrate = (saved: unknown, id: string, version: number) => unknown;

/** Turns the states of one kind of entity into the channel's JSON form and back. */
export class StateCodec {
  readonly #codec: Codec;
  readonly #name: string;
  readonly #migrate: Migrate | undefined;
  readonly #hasTransforms: boolean;
  readonly #mayFillIn: boolean;

  constructor(
    name: string,
    schema: $ZodType,
    migrate: Migrate | undefined,
    readonly version = 0,
  ) {
    this.#codec = new QuickCodec(schema, `state of ${quote(name)}`);
    this.#name = name;
    this.#migrate = migrate;
    this.#hasTransforms = hasTrait(schema, TRANSFORMS);
    this.#mayFillIn = hasTrait(schema, UNSTABLE);
  }

  /** Throws `INVALID` if the state does not fit the schema. */
  encode(state: unknown): EncodedState {
    this.#refusePromise(state);
    const encoded = this.decode(this.#jsonOf(state));
    if (this.#hasTransforms) this.#checkStable(encoded);
    return encoded;
  }

  decode(json: string): EncodedState {
    const value = this.#parse(json);
    const { version } = this;
    if (freeze(value)) return { json, value, isFrozen: true, version };
    const parse = (): unknown => this.#parse(json);
    return {
      json,
      get value() {
        const copy = parse();
        freeze(copy);
        return copy;
      },
      isFrozen: false,
      version,
    };
  }

  /** Throws `INVALID` if `copy`, which was read from `state`, has been changed since. */
  checkUnchanged(state: EncodedState, copy: unknown): void {
    if (state.isFrozen) return;
    const json = this.#jsonOf(copy);
    // A state that an earlier schema saved may be written otherwise today.
    if (json === state.json || json === this.#jsonOf(state.value)) return;
    const problem = `The state of ${quote(this.#name)} was changed in place, which is not saved.`;
    throw failure('INVALID', `${problem} Give the changed state to setState.`);
  }

  /** The `data` of a stored entity. One that has only once-records has no state. */
  toStored(state: EncodedState | undefined): string {
    if (!state) return `{"format":${FORMAT}}`;
    if (this.version === 0) return `{"format":${FORMAT},"state":${state.json}}`;
    return `{"format":${VERSIONED_FORMAT},"version":${this.version},"state":${state.json}}`;
  }

  /** Throws `INVALID` if the stored state cannot be used. */
  fromStored(
    { data, expiresAt }: Pick<StoredEntity, 'data' | 'expiresAt'>,
    id: string,
  ): ReadState | undefined {
    let stored;
    try {
      stored = parseStored(data);
      // Only an entity that has nothing but once-records lacks a state, and such a one expires.
      if (stored.state === undefined && expiresAt === undefined)
        throw new Error('it has no field "state".');
    } catch (cause) {
      throw this.#unreadable(id, reasonOf(cause), cause);
    }
    return stored.state === undefined ? undefined : this.read(stored.state, id, stored.version);
  }

  /** As `fromStored`, for the `data` of an entity that does not expire, and so must have a state. */
  stateOf(data: string, id: string): EncodedState {
    return (this.fromStored({ data, expiresAt: undefined }, id) as ReadState).state;
  }

  /** Reads the JSON form of a state that entities of `version` made. Throws `INVALID` if it cannot. */
  read(form: unknown, id: string, version: number): ReadState {
    if (version > this.version) {
      const problem = `it has version ${version}, and these entities have version ${this.version}.`;
      throw this.#unreadable(id, `${problem} Run the program that saved it, or a later one.`);
    }
    try {
      return this.#upgrade(form, id, version);
    } catch (cause) {
      const advice = this.#migrate
        ? 'Check migrate.'
        : 'If its schema changed, give a migrate option.';
      throw this.#unreadable(id, `${reasonOf(cause)} ${advice}`, cause);
    }
  }

  #unreadable(id: string, reason: string, cause?: unknown): ActorwireError {
    const problem = `The saved state of ${quote(this.#name)} ${quote(id)} cannot be read`;
    return failure('INVALID', `${problem}, and was left as it is: ${reason}`, cause);
  }

  #upgrade(form: unknown, id: string, version: number): ReadState {
    const isEarlier = version < this.version;
    let state;
    try {
      // An earlier state may fit by chance, as when a renamed field has a default.
      if (!isEarlier || !this.#migrate) state = this.decode(JSON.stringify(form));
    } catch (misfit) {
      if (!this.#migrate) throw misfit;
    }
    if (!state)
      return { state: this.#encodeMigrated(this.#migrate?.(form, id, version)), isChanged: true };
    const filled = this.#mayFillIn ? this.#fillIn(state, form) : state;
    return { state: filled, isChanged: isEarlier || filled !== state };
  }

  #encodeMigrated(migrated: unknown): EncodedState {
    this.#refusePromise(migrated);
    try {
      return this.encode(migrated);
    } catch {
      // Fields that were copied from the saved state are still in their JSON form.
      return this.encode(this.#codec.decode(migrated, false));
    }
  }

  /** Gives the state with the values that its schema made up written out, or `state` if there are none. */
  #fillIn(state: EncodedState, form: unknown): EncodedState {
    try {
      const json = this.#jsonOf(state.value);
      if (json === state.json) return state;
      // Fields that the schema does not know are kept, since a read must not cost a later schema its data.
      const merged = JSON.stringify(withMissing(form, JSON.parse(json)));
      if (this.#jsonOf(this.#parse(merged)) !== json) return this.decode(json);
      return merged === state.json ? state : this.decode(merged);
    } catch {
      // A state that can be read but not written again can still be shown, and replaced.
      return state;
    }
  }

  /** A promise has no fields, so it would pass for an empty state where each field has a default. */
  #refusePromise(state: unknown): void {
    if (kindOf(state) !== 'promise') return;
    Promise.resolve(state).catch(() => {});
    const problem = `The state of ${quote(this.#name)} cannot be a promise.`;
    throw failure('INVALID', `${problem} Neither initial nor migrate may be async.`);
  }

  /** What a transform gives is its input at the next `setState`, so a second pass must change nothing. */
  #checkStable({ json, value }: EncodedState): void {
    const again = this.#jsonOf(value);
    if (again === json || again === this.#jsonOf(this.#parse(again))) return;
    const problem = `A transform would change the state of ${quote(this.#name)} anew with each save.`;
    throw failure('INVALID', `${problem} Use z.codec(), which has a way back.`);
  }

  #jsonOf(state: unknown): string {
    return this.#codec.encode(state).json;
  }

  #parse(json: string): unknown {
    return this.#codec.decode(JSON.parse(json), false);
  }
}

function parseStored(data: string): { version: number; state: unknown } {
  const { format, version, state } = JSON.parse(data) as Record<string, unknown>;
  if (format === FORMAT) return { version: 0, state };
  if (format !== VERSIONED_FORMAT) {
    const known = `${FORMAT} and ${VERSIONED_FORMAT}`;
    throw new Error(`it has format ${JSON.stringify(format)}, and this release reads ${known}.`);
  }
  if (!isVersion(version)) throw new Error('its field "version" is no whole number.');
  return { version, state };
}

export function isVersion(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

/** Gives the JSON value `saved`, with the fields that only `full` has added at every depth. */
function withMissing(saved: unknown, full: unknown): unknown {
  if (Array.isArray(saved))
    return Array.isArray(full) ? saved.map((item, i) => withMissing(item, full[i])) : saved;
  if (!isRecord(saved) || !isRecord(full)) return saved;
  const kept = Object.entries(saved).map(([key, field]) => [key, withMissing(field, full[key])]);
  const added = Object.entries(full).filter(([key]) => !Object.hasOwn(saved, key));
  return Object.fromEntries([...kept, ...added]);
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

const REFUSAL: PropertyDescriptor = {
  value(): never {
    throw new TypeError('The state of an entity is read-only. Give a changed copy to setState.');
  },
};

const refusalsOf = (methods: readonly string[]): PropertyDescriptorMap =>
  Object.fromEntries(methods.map((method) => [method, REFUSAL]));

// Freezing a Map, a Set or a Date does not stop the methods that change it.
const MAP = refusalsOf(['set', 'delete', 'clear']);
const SET = refusalsOf(['add', 'delete', 'clear']);
const DATE = refusalsOf(Object.getOwnPropertyNames(Date.prototype).filter((n) => /^set/.test(n)));

/** Gives whether the value can no longer be changed, in any of its parts. */
function freeze(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return true;
  if (Array.isArray(value)) return freezeWith(value, value);
  if (Object.getPrototypeOf(value) === Object.prototype) {
    return freezeWith(value, Object.values(value));
  }
  if (value instanceof Map) return freezeWith(value, [...value.keys(), ...value.values()], MAP);
  if (value instanceof Set) return freezeWith(value, [...value], SET);
  if (value instanceof Date) return freezeWith(value, [], DATE);
  // An instance of a class, which a codec made, may rely on changing its own fields.
  return false;
}

function freezeWith(
  value: object,
  parts: readonly unknown[],
  refusals?: PropertyDescriptorMap,
): boolean {
  // A schema with `readonly()` has frozen its value already, so that value takes no new methods.
  let isFrozen = !refusals || !Object.isFrozen(value);
  if (refusals && isFrozen) Object.defineProperties(value, refusals);
  for (const part of parts) isFrozen = freeze(part) && isFrozen;
  Object.freeze(value);
  return isFrozen;
}
