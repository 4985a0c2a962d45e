/*
 * Which errors say something about a service's health. A breaker, a retry budget, a hedge and a
 * balancer all learn from calls, and must learn nothing, good or bad, from what the caller did.
 */
import { ActorwireError } from '../core/errors.js';

const BAD_REQUESTS = ['INVALID', 'TOO_LARGE', 'UNAUTHORIZED'];
const REFUSALS = ['OVERLOADED', 'MAILBOX_FULL', 'UNAVAILABLE'];

/** Whether the call failed by its caller's doing, and so says nothing of the service. */
export function isCallersFault(error: unknown, request: unknown): boolean {
  return isBadRequest(error) || isCallersAbort(error, request);
}

export function isBadRequest(error: unknown): boolean {
  return error instanceof ActorwireError && BAD_REQUESTS.includes(error.code);
}

/** Whether the service turned the call away, which says nothing of the request. */
export function isRefusal(error: unknown): boolean {
  return error instanceof ActorwireError && REFUSALS.includes(error.code);
}

/**
 * An abort can have any reason, so the request's signal decides where there is one. Otherwise every
 * `AbortError` counts, except the kind in which Node wraps the end of an `AbortSignal.timeout`.
 */
export function isCallersAbort(error: unknown, request: unknown): boolean {
  const signal = signalOf(request);
  if (signal) return signal.aborted;
  const { name, cause } = Object(error) as Partial<Error>;
  return name === 'AbortError' && (Object(cause) as Partial<Error>).name !== 'TimeoutError';
}

/** The signal that a request is, or holds as its `signal`, as a Fetch `Request` does. */
export function signalOf(request: unknown): AbortSignal | undefined {
  if (request instanceof AbortSignal) return request;
  const { signal } = Object(request) as { signal?: unknown };
  return signal instanceof AbortSignal ? signal : undefined;
}
