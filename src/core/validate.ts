import {
  safeParse,
  type $ZodIssue,
  type $ZodType,
  type output,
  type ParseContext,
} from 'zod/v4/core';
import { ActorwireError, failure } from './errors.js';
import { failFast } from './fail-fast.js';
import { oneLine } from './text.js';
import { assertParts } from './zod.js';

const ISSUES_IN_MESSAGE = 3;
const LARGE_PARTS = 1000;

/** How one value is parsed, as `contextFor` decides it. */
export interface Context extends ParseContext<$ZodIssue> {
  /** Gives the schema to parse with. It travels here, so that a page's bundle need not hold it. */
  readonly adapt?: <Schema extends $ZodType>(schema: Schema) => Schema;
}

/**
 * Parses `value`, or throws `INVALID` naming the fields.
 * @param what - Names the value in the message, as in "Invalid request".
 * @param expose - True when the value came from the client, which may then read what was wrong.
 */
export function validate<Schema extends $ZodType>(
  schema: Schema,
  value: unknown,
  what: string,
  expose: boolean,
  context?: Context,
): output<Schema> {
  try {
    return parse(schema, value, what, expose, context);
  } catch (error) {
    // With no issues it was the schema that threw, as any does that is or holds one of zod 3.
    if (!(error as ActorwireError).issues)
      asInvalid(what, () => assertParts(schema, `The schema of the ${what}`));
    throw error;
  }
}

/** As `validate`, for a schema that is known to come from zod 4. */
export function parse<Schema extends $ZodType>(
  schema: Schema,
  value: unknown,
  what: string,
  expose: boolean,
  context?: Context,
): output<Schema> {
  return asInvalid(what, () => {
    const result = safeParse(context?.adapt?.(schema) ?? schema, value, context);
    if (result.success) return result.data;
    // Reading the error runs the functions that word its issues, and those can throw too.
    const { issues } = result.error;
    const reasons = issues.slice(0, ISSUES_IN_MESSAGE).map(describe).join('; ');
    throw new ActorwireError('INVALID', `Invalid ${what}: ${reasons}`, { issues, expose });
  });
}

/** Parses what a client sent. */
export function validateInput<Schema extends $ZodType>(
  schema: Schema,
  value: unknown,
  what: string,
): output<Schema> {
  return validate(schema, value, what, true, contextFor(value));
}

/**
 * Has the parse of a large input stop after its first issues. Other input gets no context, as any
 * takes zod off its fast path.
 */
export function contextFor(input: unknown): Context | undefined {
  // Zod's types lack `abortEarly`.
  return isLarge(input) ? ({ abortEarly: true, adapt: failFast } as Context) : undefined;
}

function isLarge(value: unknown): boolean {
  let left = LARGE_PARTS;
  const fits = (part: unknown): boolean => {
    if (typeof part !== 'object' || part === null) return true;
    const parts = partsOf(part);
    return (left -= parts.length) > 0 && parts.every(fits);
  };
  return !fits(value);
}

function partsOf(value: object): readonly unknown[] {
  if (Array.isArray(value)) return value;
  return value instanceof Set || value instanceof Map ? [...value.values()] : Object.values(value);
}

/** Turns whatever a schema or JSON itself throws into `INVALID`. */
export function asInvalid<T>(what: string, work: () => T): T {
  try {
    return work();
  } catch (cause) {
    if (cause instanceof ActorwireError) throw cause;
    throw failure(
      'INVALID',
      `Invalid ${what}: it is not JSON, or its schema threw or is async.`,
      cause,
    );
  }
}

function describe({ path, message }: $ZodIssue): string {
  return oneLine(path.length > 0 ? `${path.map(String).join('.')}: ${message}` : message);
}
