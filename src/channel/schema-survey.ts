import type { $ZodType } from 'zod/v4/core';
import { failure } from '../core/errors.js';
import { oneLine } from '../core/text.js';
import { assertSchema, checksOf, definitionOf, innerOf, mayBeAbsent } from '../core/zod.js';

/** The schema that a wrapper or a pipe takes its input by, if `schema` is one. */
export function wrappedBy(schema: $ZodType): $ZodType | undefined {
  const def = definitionOf(schema);
  if (def.type !== 'pipe') return innerOf(schema);
  // Where a pipe takes anything, as z.preprocess does, its output is the best guide to the fields.
  const takesAnything = /^(transform|any|unknown)$/.test(definitionOf(def.in).type);
  return takesAnything && !def.reverseTransform && definitionOf(def.out).type !== 'transform'
    ? def.out
    : def.in;
}

/** What it takes to carry the values of a schema in JSON. */
export interface Survey {
  /** Some part of it has no JSON form of its own, such as a date or a codec's output. */
  converts: boolean;
  /** Parsing changes its values with no way back, so what was parsed must not be parsed again. */
  transforms: boolean;
}

const UNFIT = /^(symbol|function|promise|file|nan|custom)$/;
const CONVERTED = /^(date|bigint|map|set|undefined|void|any|unknown)$/;
// Pairs of types that are written alike, so that a receiver could not tell which was meant.
const ALIKE = [
  'date and string',
  'bigint and string',
  'set and array',
  'map and array',
  'map and set',
];

/** Looks through a schema, and throws `INVALID` naming a field that cannot cross JSON. */
export function survey(root: $ZodType, name: string): Survey {
  const found = { converts: false, transforms: false };
  const seen = new Set<$ZodType>();

  const visit = (schema: $ZodType, path: string): void => {
    const refuse = (what: string): never => {
      throw failure(
        'INVALID',
        `${oneLine(path)} is ${what}, which cannot cross JSON. Use z.codec().`,
      );
    };
    assertSchema(schema, path);
    const def = definitionOf(schema);
    if (seen.has(schema)) return;
    seen.add(schema);
    const each = (step: string, ...parts: readonly ($ZodType | null | undefined)[]): void =>
      parts.forEach((part) => part && visit(part, path + step));
    // In a list, JSON writes null for undefined.
    const items = (...parts: readonly ($ZodType | null)[]): void => {
      each('[]', ...parts);
      found.converts ||= parts.some((part) => part && mayBeAbsent(part));
    };

    if (UNFIT.test(def.type)) refuse(`of type ${def.type}`);
    const isCodec = 'reverseTransform' in def;
    found.converts ||= isCodec || CONVERTED.test(def.type);
    found.transforms ||=
      (!isCodec && /^(pipe|transform|success)$/.test(def.type)) ||
      checksOf(schema).some(({ check }) => (check as string) === 'overwrite');

    switch (def.type) {
      case 'object':
        for (const [key, field] of Object.entries(def.shape)) visit(field, `${path}.${key}`);
        return each('.*', def.catchall);
      case 'array':
        return items(def.element);
      case 'tuple':
        return items(...def.items, def.rest);
      case 'set':
        return items(def.valueType);
      case 'map':
      case 'record':
        return each('.*', def.keyType, def.valueType);
      case 'intersection':
        return each('', def.left, def.right);
      case 'union': {
        const types = typesOf(schema);
        const clash = ALIKE.find((pair) =>
          pair.split(' and ').every((type) => types.includes(type)),
        );
        return clash ? refuse(`a union of ${clash}`) : each('', ...def.options);
      }
      case 'literal':
        if (def.values.some((value) => typeof value === 'bigint')) refuse('a bigint literal');
        return;
      default:
        return each('', wrappedBy(schema));
    }
  };

  visit(root, name);
  return found;
}

/** The types that a value of `schema` may have, through wrappers and unions. */
function typesOf(schema: $ZodType): string[] {
  const def = definitionOf(schema);
  const inner = def.type === 'lazy' ? undefined : wrappedBy(schema);
  return def.type === 'union' ? def.options.flatMap(typesOf) : inner ? typesOf(inner) : [def.type];
}
