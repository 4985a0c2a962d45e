import type { $ZodIssue, $ZodType, output, ParseContext } from 'zod/v4/core';
import { asInvalid, validate } from '../core/validate.js';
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
    const form = this.#convert(toJsonForm, message);
    // Parsing the form as the receiver will is what shows that it is valid.
    const value = this.#parse(form, false);
    const json = asInvalid(this.#name, () => JSON.stringify(this.#isPlain ? value : form));
    return { json: json ?? 'null', value };
  }

  /** @param expose - Whether the sender may be told what was wrong. */
  decode(data: unknown, expose: boolean, context?: ParseContext<$ZodIssue>): output<Schema> {
    const form =
      data === null ? asInvalid(this.#name, () => restoreUndefined(this.#schema, data)) : data;
    return this.#parse(form, expose, context);
  }

  #parse(form: unknown, expose: boolean, context?: ParseContext<$ZodIssue>): output<Schema> {
    return validate(this.#schema, this.#convert(fromJsonForm, form), this.#name, expose, context);
  }

  #convert(direction: typeof toJsonForm, value: unknown): unknown {
    return this.#isPlain ? value : asInvalid(this.#name, () => direction(this.#schema, value));
  }
}
