import { contextFor, type Context } from '../core/validate.js';

// Zod would say "expected date, received string" to a sender who has only JSON, and so no dates.
const JSON_FORMS: Readonly<Record<string, string>> = {
  date: 'a valid ISO 8601 date, or date and time with a zone, such as "2026-03-04T05:06:07Z"',
  bigint: 'a whole number as a string of digits, such as "9007199254740993"',
  set: 'a set as an array',
  map: 'a map as an array of [key, value] pairs',
};

const EXPLAINING: Context = {
  error: (issue) => {
    const form = issue.code === 'invalid_type' && JSON_FORMS[issue.expected];
    return form ? `Invalid input: expected ${form}` : undefined;
  },
};

/** How to decode what a client sent. A refusal names the JSON form of a type that JSON lacks. */
export function inputContext(data: unknown): Context {
  const forLarge = contextFor(data);
  return forLarge ? { ...forLarge, ...EXPLAINING } : EXPLAINING;
}
