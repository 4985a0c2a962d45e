/*
 * Arguments and answers have no schema, yet they cross nodes and are kept in once-records. This is
 * their form in JSON. What JSON lacks becomes `{ "$": tag, "v": content }`. Stored records use it,
 * so a tag's meaning can never change.
 */
import { failure } from '../core/errors.js';
import { reasonOf } from '../core/text.js';

type Fields = Record<string, unknown>;
type Pair = [unknown, unknown];

const MAX_DEPTH = 200;

/**
 * Throws `INVALID` for a value that has no such form.
 * @param what - Names the value in that error.
 */
export function stringifyTagged(value: unknown, what: string): string {
  try {
    return JSON.stringify(tag(value, 0));
  } catch (cause) {
    throw failure('INVALID', `${what} cannot be saved or sent: ${reasonOf(cause)}`, cause);
  }
}

export function parseTagged(json: string): unknown {
  const form: unknown = JSON.parse(json);
  return json.includes('"$"') ? untag(form) : form;
}

function tag(value: unknown, depth: number): unknown {
  switch (typeof value) {
    case 'string':
    case 'boolean':
      return value;
    case 'number':
      return Number.isFinite(value) ? value : { $: 'number', v: String(value) };
    case 'bigint':
      return { $: 'bigint', v: String(value) };
    case 'undefined':
      return { $: 'undefined' };
    case 'object':
      if (depth > MAX_DEPTH) throw new Error('it holds itself, or is nested too deeply.');
      return value && tagObject(value, (part) => tag(part, depth + 1));
    default:
      throw new Error(`it holds a ${typeof value}.`);
  }
}

function tagObject(value: object, tagPart: (part: unknown) => unknown): unknown {
  if (Array.isArray(value)) return Array.from(value, tagPart);
  if (value instanceof Date) return { $: 'Date', v: tagPart(value.getTime()) };
  if (value instanceof Map) return { $: 'Map', v: Array.from(value, tagPart) };
  if (value instanceof Set) return { $: 'Set', v: Array.from(value, tagPart) };
  if (value instanceof Uint8Array) {
    const $ = Buffer.isBuffer(value) ? 'Buffer' : 'Uint8Array';
    return { $, v: Buffer.from(value).toString('base64') };
  }
  const kind = Object.prototype.toString.call(value);
  if (kind !== '[object Object]') throw new Error(`it holds a value of type ${kind.slice(8, -1)}.`);
  // Assigning `__proto__` would change the copy's prototype, and `$` would read as a tag.
  if (Object.hasOwn(value, '$') || Object.hasOwn(value, '__proto__')) {
    return { $: 'Object', v: Object.entries(value).map(tagPart) };
  }
  const fields: Fields = {};
  for (const key of Object.keys(value)) fields[key] = tagPart((value as Fields)[key]);
  return fields;
}

function untag(form: unknown): unknown {
  if (typeof form !== 'object' || form === null) return form;
  if (Array.isArray(form)) return form.map(untag);
  const fields = form as Fields;
  if (fields.$ === undefined) {
    for (const key of Object.keys(fields)) fields[key] = untag(fields[key]);
    return fields;
  }
  const content = untag(fields.v);
  switch (fields.$) {
    case 'undefined':
      return undefined;
    case 'number':
      return Number(content);
    case 'bigint':
      return BigInt(content as string);
    case 'Date':
      return new Date(content as number);
    case 'Map':
      return new Map(content as Pair[]);
    case 'Set':
      return new Set(content as unknown[]);
    case 'Buffer':
      return Buffer.from(content as string, 'base64');
    case 'Uint8Array':
      return new Uint8Array(Buffer.from(content as string, 'base64'));
    case 'Object':
      return Object.fromEntries(content as Pair[]);
    default:
      throw failure('PROTOCOL', `A value has the unknown tag ${reasonOf(fields.$)}.`);
  }
}
