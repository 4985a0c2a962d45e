/*
 * Turns values into their JSON form and back, guided by a schema. Neither direction validates: what
 * does not fit is left as it is, for zod to refuse with the field's name.
 */
import { safeEncode, safeParse, type $ZodType } from 'zod/v4/core';
import { failure } from '../core/errors.js';
import { definitionOf, mayBeAbsent, optionsFor, type Definition } from '../core/zod.js';
import { survey, wrappedBy } from './schema-survey.js';

type Convert = (schema: $ZodType, value: unknown) => unknown;
type Union = Definition & { type: 'union' };
type Fields = Record<string, unknown>;

// A time with no zone is left out, since each receiver would read it as its own.
const ISO_DATE = /^([+-]?\d{4,6}-\d\d-(\d\d))([T ][\d:.]+(Z|[+-]\d\d:?\d\d))?$/;
// Reading a bigint takes quadratic time, hence the cap.
const INTEGER = /^-?\d{1,4096}$/;

/** A value of the wrong type that must not pass for the JSON form of the right one. */
class Misfit {
  constructor(readonly value: unknown) {}

  toJSON(): unknown {
    return this.value;
  }
}

function misfit(value: unknown): unknown {
  return value === undefined ? value : new Misfit(value);
}

/** Keeps only the fields of the schema, encodes codecs, and fills in defaults. */
export function toJsonForm(schema: $ZodType, value: unknown): unknown {
  const def = definitionOf(schema);
  if ('coerce' in def) value = safeParse(schema, value).data ?? value;
  switch (def.type) {
    case 'date':
      return value instanceof Date && !isNaN(+value) ? value.toISOString() : misfit(value);
    case 'bigint':
      return typeof value === 'bigint' ? String(value) : misfit(value);
    case 'set':
      return value instanceof Set
        ? [...value].map((v) => toJsonForm(def.valueType, v))
        : misfit(value);
    case 'map':
      return value instanceof Map
        ? [...value].map(([k, v]) => [toJsonForm(def.keyType, k), toJsonForm(def.valueType, v)])
        : misfit(value);
    case 'union':
      return writeUnion(def, value);
    case 'intersection':
      return merge(toJsonForm(def.left, value), toJsonForm(def.right, value));
    case 'catch': {
      const form = toJsonForm(def.innerType, value);
      return accepts(def.innerType, fromJsonForm(def.innerType, form)) ? form : undefined;
    }
    case 'default':
      // A default is an output, which a transform must not be given. The receiver fills that one in.
      if (value === undefined && !survey(def.innerType, '').transforms) value = def.defaultValue;
      break;
    case 'prefault':
      if (value === undefined) value = def.defaultValue;
      break;
    case 'pipe':
      if (def.reverseTransform) return encodeCodec(schema, def.in, value);
      break;
    default:
  }
  return convertParts(schema, value, toJsonForm, false);
}

/** Rebuilds dates, bigints, maps and sets, so that the schema can parse the result. */
export function fromJsonForm(schema: $ZodType, value: unknown): unknown {
  if (value instanceof Misfit) return value.value;
  const def = definitionOf(schema);
  const text = typeof value === 'string' ? value : '';
  switch (def.type) {
    case 'date': {
      // Date would take 31 February for a day in March.
      const [, day = '', dayOfMonth] = ISO_DATE.exec(text) ?? [];
      return new Date(day).getUTCDate() === Number(dayOfMonth) ? new Date(text) : value;
    }
    case 'bigint':
      return INTEGER.test(text) || Number.isSafeInteger(value) ? BigInt(value as string) : value;
    case 'set':
      return Array.isArray(value) ? new Set(value.map((v) => fromSlot(def.valueType, v))) : value;
    case 'map':
      return Array.isArray(value) && value.every((pair) => Array.isArray(pair) && pair.length === 2)
        ? new Map(value.map(([k, v]) => [fromSlot(def.keyType, k), fromSlot(def.valueType, v)]))
        : value;
    case 'union':
      return readUnion(def, value)[1];
    case 'intersection':
      return fromJsonForm(def.right, fromJsonForm(def.left, value));
    default:
      return convertParts(schema, value, fromJsonForm, true);
  }
}

/** In a list or as a whole message, JSON writes null for undefined. */
export function restoreUndefined(schema: $ZodType, value: unknown): unknown {
  return value === null && !accepts(schema, null) && accepts(schema, undefined) ? undefined : value;
}

function encodeCodec(codec: $ZodType, input: $ZodType, value: unknown): unknown {
  try {
    const encoded = safeEncode(codec, value);
    if (encoded.success) return toJsonForm(input, encoded.data);
  } catch {
    // A one-way transform inside it has no way back, so only the encoded value can be sent.
  }
  return toJsonForm(input, value);
}

function fromSlot(schema: $ZodType, value: unknown): unknown {
  return fromJsonForm(schema, restoreUndefined(schema, value));
}

function convertParts(
  schema: $ZodType,
  value: unknown,
  convert: Convert,
  reading: boolean,
): unknown {
  const def = definitionOf(schema);
  if (def.type === 'array' || def.type === 'tuple') {
    if (!Array.isArray(value)) return value;
    return value.map((item: unknown, index) => {
      const part = def.type === 'array' ? def.element : (def.items[index] ?? def.rest);
      return part ? (reading ? fromSlot : convert)(part, item) : item;
    });
  }
  if (def.type === 'object' || def.type === 'record') {
    if (!(def.type === 'object' ? isFields(value) : isRecord(value))) return value;
    const fields = value as Fields;
    const shape = def.type === 'object' ? def.shape : {};
    const others = def.type === 'object' ? def.catchall : def.valueType;
    const keys = others || reading ? Object.keys({ ...shape, ...fields }) : Object.keys(shape);
    return Object.fromEntries(
      keys.flatMap((key) => {
        const part = Object.hasOwn(shape, key) ? shape[key] : others;
        const field = part ? convert(part, fields[key]) : fields[key];
        // JSON drops a field that is undefined, which zod allows only for an optional one.
        return field === undefined && !(key in fields) && part && mayBeAbsent(part)
          ? []
          : [[key, field]];
      }),
    );
  }
  const inner = wrappedBy(schema);
  const isAbsent = def.type === 'nullable' && value === null;
  return inner && !isAbsent ? convert(inner, value) : value;
}

function writeUnion(def: Union, value: unknown): unknown {
  const options = optionsFor(def, value);
  for (const option of options) {
    const form = toJsonForm(option, value);
    if (options.length === 1) return form;
    if (!accepts(option, fromJsonForm(option, form))) continue;
    if (readUnion(def, form)[0] === option) return form;
    throw failure('INVALID', 'Two members of a union look alike in JSON. Give them a tag.');
  }
  return misfit(value);
}

/** The first member that the value fits, and the value as that member takes it. */
function readUnion(def: Union, value: unknown): [$ZodType | undefined, unknown] {
  const options = optionsFor(def, value);
  // A number that is allowed as it stands is not meant as a bigint.
  const asNumber = typeof value === 'number' && options.find((option) => accepts(option, value));
  for (const option of asNumber ? [asNumber] : options) {
    const rebuilt = fromJsonForm(option, value);
    if (options.length === 1 || accepts(option, rebuilt)) return [option, rebuilt];
  }
  return [undefined, value];
}

function accepts(schema: $ZodType, value: unknown): boolean {
  return safeParse(schema, value).success;
}

export function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function isRecord(value: unknown): boolean {
  return Object.prototype.toString.call(value) === '[object Object]';
}

function merge(left: unknown, right: unknown): unknown {
  if (Array.isArray(left) && Array.isArray(right)) return left.map((v, i) => merge(v, right[i]));
  if (!isFields(left) || !isFields(right) || left instanceof Misfit)
    return left === undefined ? right : left;
  const keys = Object.keys({ ...left, ...right });
  return Object.fromEntries(
    keys.map((key) => [key, key in left ? merge(left[key], right[key]) : right[key]]),
  );
}
