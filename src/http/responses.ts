import { ActorwireError } from '../core/errors.js';
import { httpStatusOf, type ExposedError } from '../core/exposure.js';
import { isResponse } from '../core/host-streams.js';

export const BYTES_TYPE = 'application/octet-stream';

export function isBytes(value: unknown): value is ArrayBuffer | ArrayBufferView {
  return value instanceof ArrayBuffer || ArrayBuffer.isView(value);
}

/** Whether a value is bytes or holds them, and so cannot be written as JSON. */
export function isBinary(value: unknown): boolean {
  return isBytes(value) || value instanceof Blob || value instanceof ReadableStream;
}

/** The type is always stated, so that no browser takes a user's text for a page. */
export function typedResponse(body: BodyInit | null, type: string, status = 200): Response {
  return new Response(body, {
    status,
    headers: { 'content-type': type, 'x-content-type-options': 'nosniff' },
  });
}

/** Writes dates, bigints, sets and maps as a channel does, so that one schema can read both. */
export function toJson(value: unknown): string {
  return JSON.stringify(value, (_key, part: unknown) => {
    if (typeof part === 'bigint') return String(part);
    return part instanceof Set || part instanceof Map ? [...part] : part;
  });
}

export function valueResponse(value: unknown): Response {
  if (isResponse(value)) return value;
  if (value === undefined) return new Response(null, { status: 204 });
  if (typeof value === 'string') return typedResponse(value, 'text/plain; charset=utf-8');
  // A Blob's own type is not used, since that of an upload is the sender's choice.
  if (isBinary(value)) return typedResponse(value as BodyInit, BYTES_TYPE);
  return typedResponse(toJson(value), 'application/json');
}

/** What a caller is told in place of an error that it may not see. */
export function hiddenError(error: unknown): ExposedError {
  return error instanceof ActorwireError && error.code === 'UNAVAILABLE'
    ? { code: 'UNAVAILABLE', message: 'The service is unavailable. Try again later.' }
    : { code: 'FAILED', message: 'The server could not handle the request.' };
}

export function errorResponse(error: ExposedError): Response {
  return typedResponse(JSON.stringify(error), 'application/json', httpStatusOf(error.code));
}

/** The answer to a client that has left. The host needs one, and its log can tell 499 from a fault. */
export function hungUpResponse(): Response {
  return new Response(null, { status: 499 });
}
