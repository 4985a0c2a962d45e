/*
 * The JSON form of a schema's input. Writing it needs no schema, but reading does, as only the schema
 * says which text is a date. Reading does not validate: what does not fit is left as it is, for zod to
 * refuse with the name of the field.
 */
import type { $ZodShape, $ZodType } from 'zod/v4/core';
import type { Context } from '../core/validate.js';
import { accepts, definitionOf, mayBeAbsent, optionsFor, type DefinitionOf } from '../core/zod.js';
import { CONVERTS, DROPS_FIELDS, hasTrait, holds, wrappedBy } from './schema-survey.js';

export type Fields = Record<string, unknown>;

interface Reading {
  /** Whether a missing field stays missing, though JSON may have dropped it for being undefined. */
  readonly isExact?: boolean;
  readonly context?: Context;
  /** How many values so far have fitted no member of their union. */
  misses: number;
}

// A time with no zone is left out, since each receiver would read it as its own.
const ISO_DATE = /^([+-]?\d{4,6}-\d\d-(\d\d))([T ][\d:.]+(Z|[+-]\d\d:?\d\d))?$/;
// Reading a bigint takes quadratic time, hence the cap.
const INTEGER = /^-?\d{1,4096}$/;
// A large input is given up at this many issues, so the unions after them need not be tried.
const MAX_MISSES = 10;

export function toJson(input: unknown): string {
  const json = JSON.stringify(input, function (this: Fields, key: string) {
    // The value is taken from its holder, since applications patch `toJSON` of Date and BigInt.
    const value = this[key];
    if (value instanceof Date) return value.toISOString();
    if (typeof value === 'bigint') return String(value);
    return value instanceof Set || value instanceof Map ? [...value] : value;
  });
  return json ?? 'null';
}

/** Rebuilds dates, bigints, maps, sets and undefined in a result of `JSON.parse`. */
export function fromJson(schema: $ZodType, data: unknown, context?: Context): unknown {
  return readItem(schema, data, { context, misses: 0 });
}

/** Whether null stands for undefined in a list or as a whole message, where JSON writes it so. */
const readsNullAsUndefined = /* @__PURE__ */ memoize((schema: $ZodType): boolean =>
  accepts(schema, null)
    ? // Coercion and `.catch()` accept a null too, but a sender never writes one for them.
      holds(schema, /optional|undefined|void/) && !holds(schema, /null|any|unknown|transform/)
    : accepts(schema, undefined),
);

/** Whether a sender may write null for undefined, in a list or as a whole message. */
export function standsAsNull(schema: $ZodType): boolean {
  return holds(schema, /optional|undefined|void/) && readsNullAsUndefined(schema);
}

/** The required fields that may be undefined. JSON drops them, and zod wants them to be present. */
export const droppableFields = /* @__PURE__ */ memoize((shape: $ZodShape): string[] =>
  Object.keys(shape).filter(
    (key) => !mayBeAbsent(shape[key]!) && holds(shape[key]!, /undefined|void|any|unknown/),
  ),
);

function readItem(schema: $ZodType | null, value: unknown, reading: Reading): unknown {
  const isUndefined = value === null && schema && readsNullAsUndefined(schema);
  return isUndefined ? undefined : read(schema, value, reading);
}

function read(schema: $ZodType | null | undefined, value: unknown, reading: Reading): unknown {
  if (!schema || !hasTrait(schema, CONVERTS)) return value;
  const def = definitionOf(schema);
  const text = typeof value === 'string' ? value : '';
  const item = (part: $ZodType | null, form: unknown): unknown => readItem(part, form, reading);
  switch (def.type) {
    case 'date': {
      // Date would take 31 February for a day in March.
      const [, day, dayOfMonth] = ISO_DATE.exec(text) ?? [];
      return day && new Date(day).getUTCDate() === Number(dayOfMonth) ? new Date(text) : value;
    }
    case 'bigint':
      return INTEGER.test(text) || Number.isSafeInteger(value) ? BigInt(value as string) : value;
    case 'array':
    case 'tuple':
      return Array.isArray(value) ? value.map((form, i) => item(itemAt(def, i), form)) : value;
    case 'set':
      return Array.isArray(value) ? new Set(value.map((form) => item(def.valueType, form))) : value;
    case 'map':
      return Array.isArray(value) && value.every((pair) => Array.isArray(pair) && pair.length === 2)
        ? new Map(value.map(([k, v]) => [item(def.keyType, k), item(def.valueType, v)]))
        : value;
    case 'object':
    case 'record': {
      if (!hasFields(def, value)) return value;
      const fields = { ...value };
      for (const key of Object.keys(fields))
        fields[key] = read(fieldAt(def, key), fields[key], reading);
      if (def.type === 'object' && !reading.isExact)
        for (const key of droppableFields(def.shape)) if (!(key in fields)) fields[key] = undefined;
      return fields;
    }
    case 'union':
      return readUnion(def, value, reading);
    case 'intersection':
      return read(def.right, read(def.left, value, reading), reading);
    default: {
      const inner = wrappedBy(schema);
      // What does not fit may yet be caught, or dropped by z.preprocess, so all of it is read.
      const isForgiving = def.type === 'catch' || (def.type === 'pipe' && inner !== def.in);
      return read(
        inner,
        value,
        isForgiving ? { context: reading.context, misses: -Infinity } : reading,
      );
    }
  }
}

/** Reads a value as the first member that accepts it. */
function readUnion(def: DefinitionOf<'union'>, value: unknown, reading: Reading): unknown {
  const { context } = reading;
  const options = optionsFor(def, value);
  if (options.length === 1) return read(options[0], value, reading);
  if (context?.abortEarly && reading.misses > MAX_MISSES) return value;
  // A number that is allowed as it stands is not meant as a bigint.
  if (typeof value === 'number' && options.some((option) => accepts(option, value))) return value;
  // A member that fits the fields as they are comes before one that would have a field restored.
  for (const isExact of reading.isExact ? [true] : [true, false]) {
    for (const option of options) {
      if (!isExact && !hasTrait(option, DROPS_FIELDS)) continue;
      const input = read(option, value, { isExact, context, misses: 0 });
      if (accepts(context?.adapt?.(option) ?? option, input)) return input;
    }
  }
  reading.misses++;
  return value;
}

export function itemAt(def: DefinitionOf<'array' | 'tuple'>, index: number): $ZodType | null {
  return def.type === 'array' ? def.element : (def.items[index] ?? def.rest);
}

export function fieldAt(def: DefinitionOf<'object' | 'record'>, key: string): $ZodType | undefined {
  if (def.type === 'object') return Object.hasOwn(def.shape, key) ? def.shape[key] : def.catchall;
  const isOutside =
    def.mode === 'loose' && !accepts(def.keyType, key) && !accepts(def.keyType, +key);
  return isOutside ? undefined : def.valueType;
}

/** An object schema takes an instance of a class too, but a record does not. */
export function hasFields(def: DefinitionOf<'object' | 'record'>, value: unknown): value is Fields {
  return def.type === 'object' ? isFields(value) : isPlainObject(value);
}

/** Judges as zod does, which also allows for objects of another realm. */
export function isPlainObject(value: unknown): value is Fields {
  if (!isFields(value)) return false;
  const { constructor } = value;
  return (
    typeof constructor !== 'function' ||
    Object.hasOwn(Object(constructor.prototype), 'isPrototypeOf')
  );
}

export function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function memoize<Key extends object, Value>(compute: (key: Key) => Value): (key: Key) => Value {
  const known = new WeakMap<Key, Value>();
  return (key) => known.get(key) ?? known.set(key, compute(key)).get(key)!;
}
