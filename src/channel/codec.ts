import type { $ZodType, output } from 'zod/v4/core';
import { asInvalid, notPromised, parse } from '../core/validate.js';
import { fromJson, toJson } from './json-form.js';
import { contextFor } from './parse-context.js';
import { isSame, prepareItem, refuse } from './prepare.js';
import { CONVERTS, survey, TRANSFORMS, UNSTABLE } from './schema-survey.js';
import { trialParse } from './trial-parse.js';

/** A message that is ready to send. */
export interface Encoded<T> {
  readonly json: string;
  /** What the receiver will get. */
  readonly value: T;
}

/**
 * Carries the values of one schema in JSON, so that each arrives as the schema would parse it. Both
 * directions validate, and throw `INVALID`.
 */
export class Codec<Schema extends $ZodType = $ZodType> {
  readonly #schema: Schema;
  readonly #name: string;
  readonly #traits: number;

  /** Throws `INVALID` if the schema cannot cross JSON. */
  constructor(schema: Schema, name: string) {
    this.#traits = survey(schema, name);
    this.#schema = schema;
    this.#name = name;
  }

  encode(message: unknown): Encoded<output<Schema>> {
    notPromised(this.#name, message);
    return asInvalid(this.#name, () => this.#encodeOutput(message) ?? this.#encodeInput(message));
  }

  /** @param expose - Whether the sender may be told what was wrong. */
  decode(data: unknown, expose: boolean, context = contextFor(data)): output<Schema> {
    const input =
      data === null || this.#traits & CONVERTS
        ? asInvalid(this.#name, () => fromJson(this.#schema, data, context))
        : data;
    return parse(this.#schema, input, this.#name, expose, context);
  }

  /** Takes the quick way, which is open where zod's output is JSON already and parses to itself. */
  #encodeOutput(message: unknown): Encoded<output<Schema>> | undefined {
    if (this.#traits & (CONVERTS | TRANSFORMS)) return undefined;
    const value = parse(this.#schema, message, this.#name, false, contextFor(message));
    if (value === undefined) return undefined;
    const json = JSON.stringify(value);
    const isKept = !(this.#traits & UNSTABLE) || this.#parsesTo(this.#read(json), value);
    return isKept ? { json, value } : undefined;
  }

  #encodeInput(message: unknown): Encoded<output<Schema>> {
    const input = prepareItem(this.#schema, message);
    const value = parse(this.#schema, input, this.#name, false, contextFor(input));
    const json = toJson(input);
    // Inputs are compared first, since a transform may give another output each time.
    const received = this.#read(json);
    return isSame(input, received) || this.#parsesTo(received, value) ? { json, value } : refuse();
  }

  #read(json: string): unknown {
    const data: unknown = JSON.parse(json);
    return fromJson(this.#schema, data, contextFor(data));
  }

  #parsesTo(input: unknown, value: unknown): boolean {
    const parsed = trialParse(this.#schema, input);
    // Comparing both ways lets either output lack a field that is undefined in the other.
    return isSame({ value }, parsed) || isSame(parsed, { value });
  }
}
