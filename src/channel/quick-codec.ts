/*
 * Most of a parse goes into building a copy, though the sender has parsed the value already. A fit is
 * a quick test for JSON that zod would accept and copy unchanged. A fit never refuses a value: when it
 * gives false, zod parses as usual, so every issue is zod's own.
 */
import type { $ZodShape, $ZodType, output } from 'zod/v4/core';
import type { Context } from '../core/validate.js';
import {
  checksOf,
  definitionOf,
  mayBeAbsent,
  tagsOf,
  tryParse,
  valuesOf,
  type Definition,
  type DefinitionOf,
} from '../core/zod.js';
import { Codec } from './codec.js';
import { isFields } from './json-form.js';

/** Whether parsing this result of `JSON.parse` is sure to give an equal value. */
type Fit = (value: unknown) => boolean;

/** A codec that passes on what arrives without a copy, where zod would give an equal value. */
export class QuickCodec<Schema extends $ZodType = $ZodType> extends Codec<Schema> {
  readonly #fits: Fit | undefined;

  constructor(schema: Schema, name: string) {
    super(schema, name);
    this.#fits = exactFit(schema);
  }

  /** @param data - From `JSON.parse`, and no longer the caller's: it may be the result. */
  override decode(data: unknown, expose: boolean, context?: Context): output<Schema> {
    // A frame may lack its payload, and a fit judges only what JSON can hold.
    const fits = data !== undefined && this.#fits?.(data);
    return fits ? (data as output<Schema>) : super.decode(data, expose, context);
  }
}

const SCALAR = /^(string|number|boolean|null|literal|enum|template_literal)$/;
const BUILT_IN_CHECK = /^(\w+_(than|length|format)|multiple_of|length_equals)$/;
const BY_TYPE: Partial<Record<Definition['type'], Fit>> = {
  string: (value) => typeof value === 'string',
  number: Number.isFinite,
  boolean: (value) => typeof value === 'boolean',
  null: (value) => value === null,
  any: () => true,
  unknown: () => true,
};

const known = /* @__PURE__ */ new WeakMap<$ZodType, Fit | undefined>();

// A function can make a new schema for each level of a tree, and such a schema has no end.
const MAX_DEPTH = 100;
let depth = 0;

/** Gives nothing for a schema that is recursive, or has a refinement, a conversion or a rare type. */
export function exactFit(schema: $ZodType | undefined): Fit | undefined {
  if (!schema || depth > MAX_DEPTH) return undefined;
  if (known.has(schema)) return known.get(schema);
  depth++;
  try {
    // The first entry is what a schema that holds itself will find.
    return known.set(schema, undefined).set(schema, build(schema)).get(schema);
  } finally {
    depth--;
  }
}

function build(schema: $ZodType): Fit | undefined {
  const def = definitionOf(schema);
  if (isScalar(schema)) return bareFit(schema) ?? askZod(schema);
  if (def.type === 'array') return arrayFit(schema, def.element);
  if (def.checks?.length) return undefined;
  switch (def.type) {
    case 'object':
      return objectFit(def.shape);
    case 'record':
      return recordFit(def);
    case 'union':
      return unionFit(schema, def);
    case 'nullable':
      return anyOf([BY_TYPE.null, exactFit(def.innerType)]);
    // JSON has no undefined, so these wrappers matter only to an object that lacks the field.
    case 'optional':
    case 'default':
      return exactFit(def.innerType);
    default:
      return bareFit(schema);
  }
}

/** Refinements and custom formats are left out, so that users' code runs once for a message. */
function isScalar(schema: $ZodType): boolean {
  const def = definitionOf(schema);
  const isBuiltIn = (check: { check: string }): boolean =>
    BUILT_IN_CHECK.test(check.check) && !('fn' in check);
  return SCALAR.test(def.type) && !('fn' in def) && checksOf(schema).every(isBuiltIn);
}

/** Gives the fit of `z.int()` or of a type with no checks. Zod refuses whatever such a fit does. */
function bareFit(schema: $ZodType): Fit | undefined {
  const def = definitionOf(schema);
  if (def.checks?.length || 'coerce' in def) return undefined;
  if (def.type === 'number' && 'format' in def && def.format === 'safeint')
    return Number.isSafeInteger;
  if ('check' in def) return undefined;
  const values = valuesOf(schema);
  return SCALAR.test(def.type) && values ? (value) => values.has(value) : BY_TYPE[def.type];
}

function askZod(schema: $ZodType): Fit {
  return (value) => {
    try {
      return tryParse(schema, value)?.value === value;
    } catch {
      // A function that words the error threw. The whole parse will say so.
      return false;
    }
  };
}

function arrayFit(schema: $ZodType, element: $ZodType): Fit | undefined {
  const fits = exactFit(element);
  let [shortest, longest] = [0, Infinity];
  for (const def of checksOf(schema)) {
    if (def.check === 'min_length') shortest = Math.max(shortest, def.minimum);
    else if (def.check === 'max_length') longest = Math.min(longest, def.maximum);
    else return undefined;
  }
  if (!fits) return undefined;
  return (value) =>
    Array.isArray(value) &&
    value.length >= shortest &&
    value.length <= longest &&
    value.every(fits);
}

/** Zod writes fields in the order of the shape, so any other order is a change. */
function objectFit(shape: $ZodShape): Fit | undefined {
  if (Object.getOwnPropertySymbols(shape).length > 0) return undefined;
  const fields: { name: string; fits: Fit; isOptional: boolean }[] = [];
  for (const [name, field] of Object.entries(shape)) {
    const fits = exactFit(field);
    if (!fits || name in Object.prototype) return undefined;
    const def = definitionOf(field);
    fields.push({ name, fits, isOptional: def.type === 'optional' && !mayBeAbsent(def.innerType) });
  }
  const lastRequired = fields.findLastIndex(({ isOptional }) => !isOptional);
  return (value) => {
    if (!isFields(value)) return false;
    let next = 0;
    for (const name in value) {
      let field;
      do field = fields[next++];
      while (field?.isOptional && field.name !== name);
      if (field?.name !== name || !field.fits(value[name])) return false;
    }
    return next > lastRequired;
  };
}

function recordFit({ keyType, valueType }: DefinitionOf<'record'>): Fit | undefined {
  const keyFits = exactFit(keyType);
  const fits = exactFit(valueType);
  // Zod requires every key of a record whose keys can be listed, so only text keys get a fit.
  if (!keyFits || !fits || definitionOf(keyType).type !== 'string') return undefined;
  const takesAnyKey = keyFits === BY_TYPE.string;
  return (value) => {
    if (!isFields(value)) return false;
    for (const key in value) {
      if (key === '__proto__' || !(takesAnyKey || keyFits(key)) || !fits(value[key])) return false;
    }
    return true;
  };
}

/** Zod takes the first option that accepts, which may strip or change what a later one fits. */
function unionFit(schema: $ZodType, def: DefinitionOf<'union'>): Fit | undefined {
  const { options } = def;
  if ('discriminator' in def) return taggedFit(def.discriminator as string, options);
  const bare = def.inclusive === false ? undefined : anyOf(options.map(bareFit));
  return bare ?? (options.every(isScalar) ? askZod(schema) : undefined);
}

function taggedFit(field: string, options: readonly $ZodType[]): Fit | undefined {
  const byTag = new Map<unknown, Fit>();
  for (const option of options) {
    const fits = exactFit(option);
    const tags = fits && tagsOf(option, field);
    if (!fits || !tags?.size) return undefined;
    for (const tag of tags) {
      if (byTag.has(tag)) return undefined;
      byTag.set(tag, fits);
    }
  }
  return (value) => isFields(value) && (byTag.get(value[field])?.(value) ?? false);
}

function anyOf(options: readonly (Fit | undefined)[]): Fit | undefined {
  // Unions of scalars are common, and calling each option's fit would cost more than these tests.
  const takesString = options.includes(BY_TYPE.string);
  const takesNumber = options.includes(BY_TYPE.number);
  const takesBoolean = options.includes(BY_TYPE.boolean);
  if (!options.every((fits) => fits !== undefined)) return undefined;
  return (value) => {
    if (takesString && typeof value === 'string') return true;
    if (takesNumber && Number.isFinite(value)) return true;
    if (takesBoolean && typeof value === 'boolean') return true;
    for (const fits of options) if (fits(value)) return true;
    return false;
  };
}
