import { httpStatusOf, type ExposedError } from '../core/exposure.js';

/** Some adapters replace the global class, and then `fetch` gives instances of the other one. */
export function isResponse(value: unknown): value is Response {
  return value instanceof Response || Object.prototype.toString.call(value) === '[object Response]';
}

export const BYTES_TYPE = 'application/octet-stream';

export function isBytes(value: unknown): value is ArrayBuffer | ArrayBufferView {
  return value instanceof ArrayBuffer || ArrayBuffer.isView(value);
}

/** Bytes, or what holds them. JSON would make nonsense of these. */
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

export function valueResponse(value: unknown): Response {
  if (isResponse(value)) return value;
  if (value === undefined) return new Response(null, { status: 204 });
  if (typeof value === 'string') return typedResponse(value, 'text/plain; charset=utf-8');
  // A Blob's own type is not used, since that of an upload is the sender's choice.
  if (isBinary(value)) return typedResponse(value as BodyInit, BYTES_TYPE);
  return typedResponse(JSON.stringify(value), 'application/json');
}

export function errorResponse(error: ExposedError): Response {
  return typedResponse(JSON.stringify(error), 'application/json', httpStatusOf(error.code));
}

/** Nobody reads it, but a host needs an answer, and its log can tell 499 from a fault. */
export function hungUpResponse(): Response {
  return new Response(null, { status: 499 });
}
