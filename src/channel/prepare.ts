/*
 * Turns what a sender passes into the input that the receiver will parse. Both must parse to the same
 * output, and what is invalid must stay invalid, for zod to refuse with the name of the field.
 */
import { safeEncode, type $ZodType } from 'zod/v4/core';
import { failure } from '../core/errors.js';
import { definitionOf, mayBeAbsent, optionsFor, type DefinitionOf } from '../core/zod.js';
import { fieldAt, hasFields, isPlainObject, itemAt, type Fields } from './json-form.js';
import { contextFor } from './parse-context.js';
import { HAS_CODEC, hasTrait, holds, TRANSFORMS, wrappedBy } from './schema-survey.js';
import { fits, trialParse } from './trial-parse.js';

const COERCIONS: Record<string, (value: never) => unknown> = {
  string: String,
  number: Number,
  boolean: Boolean,
  bigint: BigInt,
  date: (value) => new Date(value),
};

/** Prepares an item of a list, or a whole message. */
export function prepareItem(schema: $ZodType | null, value: unknown): unknown {
  const input = prepare(schema, value);
  // What a schema leaves open follows JSON's rules, which make this null in a list or on its own.
  return input === undefined && schema && holds(schema, /any|unknown/) ? null : input;
}

/** Keeps only the fields of the schema, encodes codecs, and fills in defaults. */
function prepare(schema: $ZodType | null | undefined, value: unknown): unknown {
  if (!schema) return value;
  const def = definitionOf(schema);
  if ('coerce' in def && def.coerce) return attempt(COERCIONS[def.type]!, value);
  switch (def.type) {
    case 'array':
    case 'tuple':
      return Array.isArray(value)
        ? [...value].map((item, i) => prepareItem(itemAt(def, i), item))
        : value;
    case 'set':
      return value instanceof Set
        ? new Set([...value].map((item) => prepareItem(def.valueType, item)))
        : value;
    case 'map':
      return value instanceof Map
        ? new Map(
            [...value].map(([k, v]) => [
              prepareItem(def.keyType, k),
              prepareItem(def.valueType, v),
            ]),
          )
        : value;
    case 'object':
    case 'record':
      return hasFields(def, value) ? prepareFields(def, value) : value;
    case 'any':
    case 'unknown':
    case 'transform':
      return attempt(throughJson, value);
    case 'union':
      return prepareUnion(schema, optionsFor(def, value), value);
    case 'intersection':
      return isRefused(schema, value)
        ? value
        : merge(prepare(def.left, value), prepare(def.right, value), value);
    case 'catch':
      return prepareCaught(schema, def.innerType, value);
    case 'pipe':
      return preparePipe(schema, def, value);
    case 'default':
      if (value === undefined) return inputFor(def.innerType, def.defaultValue);
      break;
    case 'prefault':
      if (value === undefined) value = def.defaultValue;
      break;
    case 'optional':
      if (value === undefined && trialParse(schema, value)?.value === undefined) return value;
      break;
    case 'nullable':
      if (value === null) return value;
      break;
    default:
  }
  return prepare(wrappedBy(schema), value);
}

function prepareFields(def: DefinitionOf<'object' | 'record'>, fields: Fields): Fields {
  const shape = def.type === 'object' ? def.shape : {};
  const isOpen = def.type === 'record' || def.catchall;
  const entries: [string, unknown][] = [];
  for (const key of Object.keys(isOpen ? { ...shape, ...fields } : shape)) {
    const part = fieldAt(def, key);
    const isPresent = key in fields;
    // Defaults are filled in here, so that one made by a function is the same for every receiver.
    const input = isPresent || hasDefault(part!) ? prepare(part, fields[key]) : undefined;
    if (input !== undefined || (isPresent && !canOmit(part, Object.hasOwn(shape, key))))
      entries.push([key, input]);
  }
  return Object.fromEntries(entries);
}

/** Whether a field that is undefined parses as it does once JSON has dropped it. */
function canOmit(schema: $ZodType | undefined, isDeclared: boolean): boolean {
  const parsed = schema && trialParse(schema, undefined);
  if (!parsed || (isDeclared && !mayBeAbsent(schema))) return false;
  return parsed.value === undefined || (isDeclared && hasDefault(schema));
}

function hasDefault(schema: $ZodType): boolean {
  return mayBeAbsent(schema) && holds(schema, /default|prefault/);
}

/** Prepares a value for the first member that accepts it, which is the one that zod would take. */
function prepareUnion(schema: $ZodType, options: readonly $ZodType[], value: unknown): unknown {
  if (options.length === 1) return prepare(options[0], value);
  for (const option of isRefused(schema, value) ? [] : options) {
    const input = prepare(option, value);
    const wanted = trialParse(option, input);
    if (!wanted) continue;
    // Once it is stripped or coerced, the value may fit an earlier member.
    const isKept = options.find((other) => fits(other, input)) === option;
    return isKept || isSame(wanted, trialParse(schema, input)) ? input : refuse();
  }
  return value;
}

/** An invalid value may hold anything, so it is replaced by one that has the same outcome. */
function prepareCaught(schema: $ZodType, inner: $ZodType, value: unknown): unknown {
  const input = prepare(inner, value);
  if (fits(inner, input)) return input;
  // A null could be read as undefined, which the inner schema may accept.
  const isHarmless = isPrimitive(value) && value !== null;
  return (
    inputFor(inner, trialParse(schema, value)?.value) ??
    (isHarmless ? value : (['invalid', 0].find((junk) => !fits(inner, junk)) ?? refuse()))
  );
}

/** Gives the input that parses to `output`, or undefined if the receiver must make that output. */
function inputFor(schema: $ZodType, output: unknown): unknown {
  if (hasTrait(schema, TRANSFORMS)) return undefined;
  const input = prepare(schema, output);
  const parsed = trialParse(schema, input);
  // A codec may decode to an instance of a class, which cannot be compared.
  return parsed && (hasTrait(schema, HAS_CODEC) || isSame(parsed.value, output))
    ? input
    : undefined;
}

function preparePipe(schema: $ZodType, def: DefinitionOf<'pipe'>, value: unknown): unknown {
  if (def.reverseTransform) {
    // A one-way transform inside a codec has no way back, so only the encoded value can be sent.
    const encode = (): unknown => {
      const context = contextFor(value);
      const encoded = safeEncode(context?.adapt?.(schema) ?? schema, value, context);
      return encoded.success ? encoded.data : value;
    };
    return prepare(def.in, attempt(encode, value));
  }
  const guide = wrappedBy(schema)!;
  if (guide === def.in || hasTrait(guide, HAS_CODEC)) return prepare(guide, value);
  // The function that preprocesses may need what is stripped here.
  const wanted = trialParse(schema, value);
  if (!wanted) return value;
  const input = prepare(guide, value);
  // An output that differs from parse to parse cannot be compared.
  const isKept =
    isSame(trialParse(schema, input), wanted) || !isSame(wanted, trialParse(schema, value));
  if (isKept) return input;
  return isPrimitive(value) ? value : refuse();
}

/** Joins what the two sides of an intersection have made of one value. */
function merge(left: unknown, right: unknown, value: unknown): unknown {
  const part = (key: string | number): unknown =>
    merge(Object(left)[key], Object(right)[key], Object(value)[key]);
  if (Array.isArray(left) && Array.isArray(right)) return left.map((_, i) => part(i));
  if (isPlainObject(left) && isPlainObject(right))
    return Object.fromEntries(Object.keys({ ...left, ...right }).map((key) => [key, part(key)]));
  return left === undefined || (right !== undefined && right === value) ? right : left;
}

/** Zod cannot judge a value that holds a codec's output, which a sender may pass. */
function isRefused(schema: $ZodType, value: unknown): boolean {
  return !hasTrait(schema, HAS_CODEC) && !fits(schema, value);
}

function isPrimitive(value: unknown): boolean {
  return Object(value) !== value;
}

function throughJson(value: unknown): unknown {
  const json = JSON.stringify(value);
  return json && JSON.parse(json);
}

/** Gives `value` as it is if converting it throws. */
function attempt(convert: (value: never) => unknown, value: unknown): unknown {
  try {
    return convert(value as never);
  } catch {
    return value;
  }
}

/** Refuses a valid value that the receiver would not get as the schema parses it. */
export function refuse(): never {
  throw failure(
    'INVALID',
    'The value would arrive changed, as when null and undefined, or members of a union, look alike in JSON. Use a tag or z.codec().',
  );
}

/**
 * Compares data deeply. Two instances of a class always differ. `b` may have undefined fields that `a`
 * lacks, as a receiver restores some that were never sent.
 */
export function isSame(a: unknown, b: unknown): boolean {
  if (a === b || Object.is(a, b)) return true;
  if (a instanceof Date) return b instanceof Date && +a === +b;
  if (Array.isArray(a))
    return Array.isArray(b) && a.length === b.length && a.every((item, i) => isSame(item, b[i]));
  if ((a instanceof Map && b instanceof Map) || (a instanceof Set && b instanceof Set))
    return isSame([...a], [...b]);
  return (
    isPlainObject(a) &&
    isPlainObject(b) &&
    Object.keys({ ...a, ...b }).every((key) => key in b && isSame(a[key], b[key]))
  );
}
