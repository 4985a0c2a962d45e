/* Parses that only ask whether a payload fits. Their issues are never read, so a large payload gathers few. */
import type { $ZodType } from 'zod/v4/core';
import { tryParse } from '../core/zod.js';
import { contextFor } from './parse-context.js';

/** Gives the output, or nothing for invalid input. */
export function trialParse(schema: $ZodType, input: unknown): { value: unknown } | undefined {
  const context = contextFor(input);
  return tryParse(context?.adapt?.(schema) ?? schema, input, context);
}

export function fits(schema: $ZodType, input: unknown): boolean {
  return !!trialParse(schema, input);
}
