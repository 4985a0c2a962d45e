import type { $ZodIssue } from 'zod/v4/core';
import { ActorwireError } from './errors.js';
import { oneLine } from './text.js';

/** What a client is told of an error. */
export interface ExposedError {
  readonly code: string;
  readonly message: string;
  readonly issues?: readonly Pick<$ZodIssue, 'code' | 'path' | 'message'>[];
}

// One large invalid message can hold an issue for every few bytes.
const MAX_ISSUES = 10;

// A client can act on these codes, but the library's own messages for them name internals.
const STOCK_MESSAGES: Readonly<Record<string, string>> = {
  TIMEOUT: 'The server ran out of time. Try again later.',
  OVERLOADED: 'The server is overloaded. Try again later.',
  MAILBOX_FULL: 'The server is overloaded. Try again later.',
};

const STATUS_BY_CODE = new Map([
  ['INVALID', 400],
  ['UNAUTHORIZED', 401],
  ['TOO_LARGE', 413],
  ['OVERLOADED', 503],
  ['MAILBOX_FULL', 503],
  ['UNAVAILABLE', 503],
  ['TIMEOUT', 504],
]);

export function httpStatusOf(code: string): number {
  return STATUS_BY_CODE.get(code) ?? 500;
}

/** The part of an error that may leave the process, or `undefined` if none of it may. */
export function exposed(error: unknown): ExposedError | undefined {
  if (!(error instanceof ActorwireError)) return undefined;
  const { code } = error;
  if (!error.expose) {
    const message = Object.hasOwn(STOCK_MESSAGES, code) ? STOCK_MESSAGES[code] : undefined;
    return message === undefined ? undefined : { code, message };
  }
  const issues = error.issues?.slice(0, MAX_ISSUES).map((issue) => ({
    code: issue.code,
    path: issue.path.map((step) => (typeof step === 'number' ? step : oneLine(String(step)))),
    message: oneLine(issue.message),
  }));
  return { code: String(code), message: String(error.message), ...(issues && { issues }) };
}
