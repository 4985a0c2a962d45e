import type { $ZodType } from 'zod/v4/core';
import { failure } from '../core/errors.js';
import { oneLine } from '../core/text.js';
import {
  assertSchema,
  checksOf,
  definitionOf,
  innerOf,
  mayBeAbsent,
  partsOf,
} from '../core/zod.js';

// The traits of a schema are bits. A schema has those of all its parts.
/** JSON lacks some of its values, such as dates, so a receiver must rebuild them. */
export const CONVERTS = 1;
/** Parsing changes its values with no way back, so an output must not be parsed again. */
export const TRANSFORMS = 2;
/** It holds a `z.codec()`, for which a sender passes the output. */
export const HAS_CODEC = 4;
/** Its output usually parses to itself, but need not, as with a default that fails a check. */
export const UNSTABLE = 8;
/** It may hold a required field that is undefined, which JSON drops. */
export const DROPS_FIELDS = 16;
const EVERY_TRAIT = 31;

// A function can make a new schema for each level of a tree, and such a schema has no end.
const MAX_DEPTH = 100;
const MAX_PARTS = 5000;

const UNFIT = /^(symbol|function|promise|file|nan|custom)$/;
// These are pairs of types that are written alike, so a receiver could not tell which was meant.
const ALIKE = [
  'date and string',
  'bigint and string',
  'set and array',
  'map and array',
  'map and set',
];

const surveyed = /* @__PURE__ */ new WeakMap<$ZodType, number>();

/** Whether a part of a surveyed schema may have a trait. Any part that is in doubt has them all. */
export function hasTrait(schema: $ZodType, trait: number): boolean {
  return ((surveyed.get(schema) ?? EVERY_TRAIT) & trait) > 0;
}

/** Gives the traits of a schema, or throws `INVALID` naming a field that cannot cross JSON. */
export function survey(root: $ZodType, name: string): number {
  const seen = new Set<$ZodType>();
  let found = 0;

  const visit = (schema: $ZodType, path: string, depth: number): number => {
    assertSchema(schema, path);
    if (seen.has(schema)) return surveyed.get(schema) ?? EVERY_TRAIT;
    if (depth > MAX_DEPTH || seen.size > MAX_PARTS) return (found = EVERY_TRAIT);
    seen.add(schema);
    const def = definitionOf(schema);
    const isList = /array|tuple|set/.test(def.type);
    const step = isList ? '[]' : /object|map|record/.test(def.type) ? '.*' : '';
    let traits = 0;
    if (def.type === 'object') {
      for (const [key, field] of Object.entries(def.shape))
        traits |= visit(field, `${path}.${key}`, depth + 1);
    }
    for (const part of [...partsOf(schema), wrappedBy(schema)])
      if (part) traits |= visit(part, path + step, depth + 1);
    const unfit = describeUnfit(schema);
    if (unfit) {
      throw failure(
        'INVALID',
        `${oneLine(path)} is ${unfit}, which cannot cross JSON. Use z.codec().`,
      );
    }
    // JSON writes null for undefined in a list.
    const own = ownTraits(schema) | (isList && partsOf(schema).some(mayBeAbsent) ? CONVERTS : 0);
    found |= own;
    surveyed.set(schema, traits | own);
    return traits | own;
  };

  visit(root, name, 0);
  // A part that holds itself was in doubt, but it can have no trait that the whole schema lacks.
  for (const schema of seen) surveyed.set(schema, surveyed.get(schema)! & found);
  return found;
}

function ownTraits(schema: $ZodType): number {
  const def = definitionOf(schema);
  const { type } = def;
  let traits = checksOf(schema).some(({ check }) => (check as string) === 'overwrite')
    ? TRANSFORMS
    : 0;
  if ('reverseTransform' in def) traits |= CONVERTS | HAS_CODEC;
  else if (/pipe|transform|success/.test(type)) traits |= TRANSFORMS;
  if (/date|bigint|map|set/.test(type)) traits |= CONVERTS;
  if (
    /undefined|void|any|unknown/.test(type) ||
    (type === 'literal' && def.values.some(isLostInJson))
  )
    traits |= CONVERTS | DROPS_FIELDS;
  // What one member of a union has stripped or coerced may then fit an earlier member.
  const isTagged = 'discriminator' in def && !('unionFallback' in def && def.unionFallback);
  const canShift = type === 'union' && !isTagged && holds(schema, /object|array|tuple|record/);
  if (canShift || 'coerce' in def || /default|prefault|catch|intersection/.test(type))
    traits |= UNSTABLE;
  return traits;
}

function describeUnfit(schema: $ZodType): string | undefined {
  const def = definitionOf(schema);
  if (UNFIT.test(def.type)) return `of type ${def.type}`;
  if (def.type === 'literal' && def.values.some((value) => typeof value === 'bigint'))
    return 'a bigint literal';
  const types = typesOf(schema, (part) => definitionOf(part).type !== 'lazy' && wrappedBy(part));
  const clash = ALIKE.find((pair) => pair.split(' and ').every((type) => types.includes(type)));
  return clash && `a union of ${clash}`;
}

/** The schema by which a wrapper or a pipe takes its input. */
export function wrappedBy(schema: $ZodType): $ZodType | undefined {
  const def = definitionOf(schema);
  if (def.type !== 'pipe') return innerOf(schema);
  // Where a pipe takes anything, as z.preprocess does, its output is the best guide to the fields.
  const takesAnything = /transform|any|unknown/.test(definitionOf(def.in).type);
  return takesAnything && !def.reverseTransform && definitionOf(def.out).type !== 'transform'
    ? def.out
    : def.in;
}

/** Whether a schema, or one that it wraps or has as a member, is of one of these types. */
export function holds(schema: $ZodType, types: RegExp): boolean {
  return typesOf(schema, innerOf).some((type) => types.test(type));
}

/** A literal null or undefined counts as the type of that name. */
function typesOf(
  schema: $ZodType,
  unwrap: (schema: $ZodType) => $ZodType | false | undefined,
): string[] {
  const def = definitionOf(schema);
  const parts = def.type === 'union' ? def.options : [unwrap(schema)];
  const blanks = def.type === 'literal' ? def.values.filter((value) => value == null) : [];
  return [
    def.type,
    ...blanks.map(String),
    ...parts.flatMap((part) => (part ? typesOf(part, unwrap) : [])),
  ];
}

function isLostInJson(value: unknown): boolean {
  return value !== null && (JSON.stringify(value) ?? 'null') === 'null';
}
