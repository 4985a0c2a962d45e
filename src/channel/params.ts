import { failure } from '../core/errors.js';

/** The longest that a stream's params may be, in characters of JSON and of their canonical text. */
export const MAX_PARAMS_LENGTH = 2048;

/**
 * The text that names parsed params: equal values give equal texts, whatever the order of their
 * fields. Backplanes store it, so its form must not change.
 */
export function canonicalParams(params: unknown): string {
  return checkParamsLength(canonical(params));
}

export function checkParamsLength(text: string): string {
  if (text.length <= MAX_PARAMS_LENGTH) return text;
  throw failure('TOO_LARGE', `Params are over ${MAX_PARAMS_LENGTH} characters.`);
}

function canonical(value: unknown): string {
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value) ?? 'undefined';
  if (Array.isArray(value)) return `[${value.map(canonical).join()}]`;
  if (value instanceof Set || value instanceof Map) {
    return `<${[...value].map(canonical).sort().join()}>`;
  }
  const { toJSON } = value as { toJSON?: unknown };
  if (typeof toJSON === 'function') return `(${canonical(toJSON.call(value))})`;
  // An instance may differ from another only in private fields, and two tenants would share a stream.
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype && Object.getPrototypeOf(prototype)) {
    throw failure('INVALID', 'Params must be plain data, or have a toJSON method.');
  }
  const fields = Object.entries(value).filter(([, field]) => field !== undefined);
  return `{${fields
    .map(([name, field]) => `${JSON.stringify(name)}:${canonical(field)}`)
    .sort()
    .join()}}`;
}
