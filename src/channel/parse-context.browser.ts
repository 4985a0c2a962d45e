import { isLarge, type Context } from '../core/validate.js';

/** A page parses only its own values and its server's, so zod's `abortEarly` is all that it ships. */
export function contextFor(input: unknown): Context | undefined {
  return isLarge(input) ? { abortEarly: true } : undefined;
}
