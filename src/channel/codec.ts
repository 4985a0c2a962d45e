import type { $ZodType, output } from 'zod/v4/core';
import { ActorwireError, failure } from '../core/errors.js';
import { validate } from '../core/validate.js';
import { fromJsonForm, restoreUndefined, toJsonForm } from './json-form.js';
import { survey } from './schema-survey.js';

/** A message that is ready to send. */
export interface Encoded<T> {
  readonly json: string;
  /** What the receiver will get. */
  readonly value: T;
}

/** Carries the values of one schema in JSON. Both directions validate, and throw `INVALID`. */
export class Codec<Schema extends $ZodType = $ZodType> {
  readonly #schema: Schema;
  readonly #name: string;
  /** What zod parses is then JSON already, and parses to itself. */
  readonly #isPlain: boolean;

  /** Throws `INVALID` if the schema cannot cross JSON. */
  constructor(schema: Schema, name: string) {
    const { converts, transforms } = survey(schema, name);
    this.#schema = schema;
    this.#name = name;
    this.#isPlain = !converts && !transforms;
  }

  encode(message: unknown): Encoded<output<Schema>> {
    const schema = this.#schema;
    try {
      const form = this.#isPlain ? message : toJsonForm(schema, message);
      // Parsing the form as the receiver will is what shows that it is valid.
      const input = this.#isPlain ? form : fromJsonForm(schema, form);
      const value = validate(schema, input, this.#name, false);
      return { json: JSON.stringify(this.#isPlain ? value : form) ?? 'null', value };
    } catch (cause) {
      throw this.#invalid(cause);
    }
  }

  /** @param expose - Whether the sender may be told what was wrong. */
  decode(data: unknown, expose: boolean): output<Schema> {
    const schema = this.#schema;
    try {
      const form = restoreUndefined(schema, data);
      return validate(
        schema,
        this.#isPlain ? form : fromJsonForm(schema, form),
        this.#name,
        expose,
      );
    } catch (cause) {
      throw this.#invalid(cause);
    }
  }

  #invalid(cause: unknown): ActorwireError {
    if (cause instanceof ActorwireError) return cause;
    return failure(
      'INVALID',
      `Invalid ${this.#name}: it has no JSON form, or its schema threw.`,
      cause,
    );
  }
}
