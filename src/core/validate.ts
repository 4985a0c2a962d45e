import {
  safeParse,
  type $ZodIssue,
  type $ZodType,
  type output,
  type ParseContext,
} from 'zod/v4/core';
import { ActorwireError, failure } from './errors.js';
import { failFast } from './fail-fast.js';
import { isStrayPromise } from './stray-promise.js';
import { oneLine } from './text.js';
import { assertParts } from './zod.js';

const ISSUES_IN_MESSAGE = 3;
const LARGE_PARTS = 1000;

/** How one value is parsed, as `contextFor` decides it. */
export interface Context extends ParseContext<$ZodIssue> {
  /** Set for a large value. Zod has this option from 4.6, and its types lack it. */
  readonly abortEarly?: true;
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
): output<Schema> {
  try {
    return parse(schema, value, what, expose, contextFor(value));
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
    throw invalid(what, issues, expose);
  });
}

/** The error that names the first of zod's issues, each with its field. */
export function invalid(what: string, issues: $ZodIssue[], expose: boolean): ActorwireError {
  const reasons = issues.slice(0, ISSUES_IN_MESSAGE).map(describe).join('; ');
  return new ActorwireError('INVALID', `Invalid ${what}: ${reasons}`, { issues, expose });
}

/** Parses what a client sent. */
export function validateInput<Schema extends $ZodType>(
  schema: Schema,
  value: unknown,
  what: string,
): output<Schema> {
  return validate(schema, value, what, true);
}

/** Has the parse of a large value stop after its first issues. A small one needs no context. */
export function contextFor(input: unknown): Context | undefined {
  return isLarge(input) ? { abortEarly: true, adapt: failFast } : undefined;
}

/** Whether a value has so many parts that listing all its issues could fill the heap. */
export function isLarge(value: unknown): boolean {
  try {
    return partsLeft(value, LARGE_PARTS) <= 0;
  } catch {
    // A getter that throws may belong to a field that the schema never reads.
    return true;
  }
}

/** Takes the number of a value's parts from `left`, and stops at zero, so that a cycle ends too. */
function partsLeft(value: unknown, left: number): number {
  if (typeof value !== 'object' || !value || ArrayBuffer.isView(value)) return left;
  const isList = Array.isArray(value) || value instanceof Set || value instanceof Map;
  for (const part of isList ? value.values() : Object.values(value))
    if ((left = left > 1 ? partsLeft(part, left - 1) : 0) <= 0) break;
  return left;
}

/** Throws `INVALID` for a promise, which a schema whose fields are all optional would take for data. */
export function notPromised<Value>(what: string, value: Value): Value {
  if (!isStrayPromise(value)) return value;
  throw failure('INVALID', `Invalid ${what}: it is a promise. Await it first.`);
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
