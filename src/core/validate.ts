import {
  safeParse,
  type $ZodIssue,
  type $ZodType,
  type output,
  type ParseContext,
} from 'zod/v4/core';
import { ActorwireError, failure } from './errors.js';
import { oneLine } from './text.js';

const ISSUES_IN_MESSAGE = 3;
const LARGE_PARTS = 1000;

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
  context?: ParseContext<$ZodIssue>,
): output<Schema> {
  const result = asInvalid(what, () => safeParse(schema, value, context));
  if (result.success) return result.data;
  const { issues } = result.error;
  const reasons = issues.slice(0, ISSUES_IN_MESSAGE).map(describe).join('; ');
  throw new ActorwireError('INVALID', `Invalid ${what}: ${reasons}`, { issues, expose });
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
 * Has zod stop at the first wrong type in a large input, since listing every issue takes seconds, and
 * hundreds of times its size in memory. Other input gets no context, as any takes zod off its fast path.
 */
export function contextFor(input: unknown): ParseContext<$ZodIssue> | undefined {
  // The flag is not in zod's types.
  return isLarge(input) ? ({ abortEarly: true } as object) : undefined;
}

function isLarge(value: unknown): boolean {
  let left = LARGE_PARTS;
  const fits = (part: unknown): boolean => {
    if (typeof part !== 'object' || part === null) return true;
    const parts = Array.isArray(part) ? (part as unknown[]) : Object.values(part);
    return (left -= parts.length) > 0 && parts.every(fits);
  };
  return !fits(value);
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
