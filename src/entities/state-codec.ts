import type { $ZodType } from 'zod/v4/core';
import type { Codec } from '../channel/codec.js';
import { QuickCodec } from '../channel/quick-codec.js';
import { failure } from '../core/errors.js';
import { quote, reasonOf } from '../core/text.js';
import type { StoredEntity } from './stores/store.js';

/** The number of the stored layout, which covers an entity's once-records too. */
const FORMAT = 1;

/** A valid state. Its frozen `value` is read from its `json`, so a restart gives the same one. */
export interface EncodedState {
  readonly json: string;
  readonly value: unknown;
}

type Migrate = (saved: unknown, id: string) => unknown;

/** Turns the states of one kind of entity into the channel's JSON form and back. */
export class StateCodec {
  readonly #codec: Codec;
  readonly #name: string;
  readonly #migrate: Migrate | undefined;

  constructor(name: string, schema: $ZodType, migrate: Migrate | undefined) {
    this.#codec = new QuickCodec(schema, `state of ${quote(name)}`);
    this.#name = name;
    this.#migrate = migrate;
  }

  /** Throws `INVALID` if the state does not fit the schema. */
  encode(state: unknown): EncodedState {
    const { json } = this.#codec.encode(state);
    return { json, value: this.decode(json) };
  }

  decode(json: string): unknown {
    return freeze(this.#codec.decode(JSON.parse(json), false));
  }

  /** The `data` of a stored entity. One that has only once-records has no state. */
  toStored(state: EncodedState | undefined): string {
    return state ? `{"format":${FORMAT},"state":${state.json}}` : `{"format":${FORMAT}}`;
  }

  /** Throws `INVALID` if the stored state cannot be used. */
  fromStored({ data, expiresAt }: StoredEntity, id: string): EncodedState | undefined {
    try {
      const { format, state } = JSON.parse(data) as { format: unknown; state?: unknown };
      if (format !== FORMAT) {
        throw new Error(
          `it has format ${JSON.stringify(format)}, and this release reads ${FORMAT}.`,
        );
      }
      if (state !== undefined) return this.#read(state, id);
      // Only an entity that has nothing but once-records lacks a state, and such a one expires.
      if (expiresAt === undefined) throw new Error('it has no field "state".');
      return undefined;
    } catch (cause) {
      const problem = `The saved state of ${quote(this.#name)} ${quote(id)} cannot be read`;
      const advice = this.#migrate
        ? 'Check migrate.'
        : 'If its schema changed, give a migrate option.';
      throw failure(
        'INVALID',
        `${problem}, and was left as it is: ${reasonOf(cause)} ${advice}`,
        cause,
      );
    }
  }

  #read(form: unknown, id: string): EncodedState {
    try {
      return this.#fromForm(form);
    } catch (misfit) {
      if (!this.#migrate) throw misfit;
    }
    const migrated = this.#migrate(form, id);
    try {
      return this.encode(migrated);
    } catch {
      // Fields that were copied from the saved state are still in their JSON form.
      return this.encode(this.#codec.decode(migrated, false));
    }
  }

  #fromForm(form: unknown): EncodedState {
    return { json: JSON.stringify(form), value: freeze(this.#codec.decode(form, false)) };
  }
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

/** A schema with `readonly()` has frozen its value already, so that value takes no new methods. */
function withRefusals<T>(value: T, refusals: PropertyDescriptorMap): T {
  return Object.isFrozen(value) ? value : Object.defineProperties(value, refusals);
}

/** A change in place would be seen by later messages, though it is neither saved nor rolled back. */
function freeze(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) value.forEach(freeze);
  else if (Object.getPrototypeOf(value) === Object.prototype) Object.values(value).forEach(freeze);
  else if (value instanceof Map) withRefusals(value, MAP).forEach(freeze);
  else if (value instanceof Set) withRefusals(value, SET).forEach(freeze);
  else if (value instanceof Date) withRefusals(value, DATE);
  // An instance of a class, which a codec made, may rely on changing its own fields.
  else return value;
  return Object.freeze(value);
}
