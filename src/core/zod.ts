/*
 * Every read of zod's internals, which all lie under `_zod`. They differ between the versions of zod
 * that are supported, so a lint rule keeps them in this file.
 */
import type {
  $ZodChecks,
  $ZodType,
  $ZodTypes,
  ParseContextInternal,
  ParsePayload,
} from 'zod/v4/core';
import { failure } from './errors.js';
import { oneLine } from './text.js';

/** What a schema was built from. Its `type` says which other fields it has. */
export type Definition = $ZodTypes['_zod']['def'];

export type DefinitionOf<Type> = Extract<Definition, { type: Type }>;

/** Throws `INVALID` unless `schema` comes from zod 4. Call it where a user hands a schema over. */
export function assertSchema(schema: unknown, name: string): asserts schema is $ZodType {
  if ((schema as Partial<$ZodType> | undefined)?._zod) return;
  throw failure(
    'INVALID',
    `${oneLine(name)} is no zod 4 schema. Build it with zod 4.1 or later, from 'zod' or 'zod/mini'.`,
  );
}

export function definitionOf(schema: $ZodType): Definition {
  return (schema as $ZodTypes)._zod.def;
}

/** The definitions of what was added to a schema, such as `.min()`, `.trim()` and `.refine()`. */
export function checksOf(schema: $ZodType): $ZodChecks['_zod']['def'][] {
  return (definitionOf(schema).checks ?? []).map((check) => (check as $ZodChecks)._zod.def);
}

/** Whether an object may lack a field that has this schema. */
export function mayBeAbsent(schema: $ZodType): boolean {
  return !!schema._zod.optin;
}

/** All that a schema accepts, where that can be listed, as for literals and enums. */
export function valuesOf(schema: $ZodType): ReadonlySet<unknown> | undefined {
  return schema._zod.values;
}

/** All that an object schema accepts in one field, where that can be listed. */
export function tagsOf(schema: $ZodType, field: string): ReadonlySet<unknown> | undefined {
  return schema._zod.propValues?.[field];
}

/** The fields of a definition that hold a schema or a list of them, but for an object's shape. */
const PARTS = [
  'element',
  'items',
  'rest',
  'catchall',
  'keyType',
  'valueType',
  'options',
  'left',
  'right',
];

/** The schemas that a collection, a union or an intersection is made of, but for an object's shape. */
export function partsOf(schema: $ZodType): $ZodType[] {
  return PARTS.flatMap((name) => Reflect.get(definitionOf(schema), name) ?? []);
}

/** The schema that is first given the input of a wrapper, a pipe or a lazy schema. */
export function innerOf(schema: $ZodType): $ZodType | undefined {
  const def = definitionOf(schema);
  if (def.type === 'lazy') return (schema._zod as { innerType?: $ZodType }).innerType;
  return def.type === 'pipe' ? def.in : (def as { innerType?: $ZodType }).innerType;
}

/** The members of a union that may take `value`: all of them, or those that have its tag. */
export function optionsFor(union: DefinitionOf<'union'>, value: unknown): readonly $ZodType[] {
  const { discriminator } = union as { discriminator?: string };
  if (discriminator === undefined || typeof value !== 'object' || !value) return union.options;
  const tag = (value as Record<string, unknown>)[discriminator];
  const tagged = union.options.filter((option) => tagsOf(option, discriminator)?.has(tag));
  return tagged.length > 0 ? tagged : union.options;
}

/** Parses one value in the course of a parse. The issues are raw: they have no message yet. */
export type Run = (payload: ParsePayload, context: ParseContextInternal) => ParsePayload;

export function runSchema(
  schema: $ZodType,
  payload: ParsePayload,
  context: ParseContextInternal,
): ParsePayload {
  return schema._zod.run(payload, context) as ParsePayload;
}

/** Gives the output, or nothing for invalid input. Unlike `safeParse`, it never builds an error. */
export function tryParse(
  schema: $ZodType,
  input: unknown,
  context?: object,
): { value: unknown } | undefined {
  const { value, issues } = runSchema(
    schema,
    { value: input, issues: [] },
    { ...context, async: false },
  );
  return issues.length > 0 ? undefined : { value };
}

export function accepts(schema: $ZodType, input: unknown): boolean {
  return !!tryParse(schema, input);
}

/** Gives a stand-in for `schema` that parses with `run`, and is like it in all else. */
export function intercept(schema: $ZodType, run: Run): $ZodType {
  return { _zod: Object.create(schema._zod, { run: { value: run } }) } as $ZodType;
}

/** Gives a schema like `schema` with each part replaced, or `schema` itself if it has no parts. */
export function copyWithParts(schema: $ZodType, replace: (part: $ZodType) => $ZodType): $ZodType {
  const def = definitionOf(schema);
  const changes: Record<string, unknown> = {};
  for (const name of [...PARTS, 'in', 'out', 'innerType']) {
    const part = Reflect.get(def, name) as $ZodType | $ZodType[] | undefined;
    if (part) changes[name] = Array.isArray(part) ? part.map((one) => replace(one)) : replace(part);
  }
  if (def.type === 'object') {
    const fields = Object.entries(def.shape).map(([key, field]) => [key, replace(field)]);
    changes.shape = { ...def.shape, ...Object.fromEntries(fields) };
  }
  if (def.type === 'lazy') {
    // Zod 4.6 keeps what the getter gave in the definition.
    Object.assign(changes, { getter: () => replace(innerOf(schema)!), _cachedInner: undefined });
  }
  if (Object.keys(changes).length === 0) return schema;
  // Descriptors are copied, since reading a default that is a function would fix its value.
  const { getOwnPropertyDescriptors: describe } = Object;
  return new schema._zod.constr(
    Object.defineProperties({}, { ...describe(def), ...describe(changes) }),
  );
}

/** As `assertSchema`, for the parts of a schema too. Zod itself only stumbles over such a part. */
export function assertParts(root: $ZodType, name: string): void {
  const found = new Set([root]);
  for (const schema of found) {
    assertSchema(schema, schema === root ? name : `${name} holds a part that`);
    // A schema that a function makes anew for each level has no end.
    if (found.size > 1000) return;
    const def = definitionOf(schema);
    const more =
      def.type === 'object'
        ? Object.values(def.shape)
        : [innerOf(schema), def.type === 'pipe' && def.out];
    for (const part of [...partsOf(schema), ...more]) if (part) found.add(part);
  }
}

/**
 * Whether `schema` takes the field `name` only as an array. A query such as `?tag=a` cannot show
 * whether it holds a list of one, but its schema can.
 * @param fields - The query with one text for each name, which picks the member of a tagged union.
 */
export function expectsArray(
  schema: $ZodType,
  name: string,
  fields: Readonly<Record<string, unknown>> = {},
): boolean {
  const objects = leavesOf(schema, fields);
  const complete = objects.filter((object) => !lacksField(object, fields));
  const candidates = (complete.length > 0 ? complete : objects)
    .flatMap((object) => fieldOf(object, name) ?? [])
    .flatMap((field) => leavesOf(field, undefined))
    .filter((leaf) => valuesOf(leaf)?.has(fields[name]) ?? true)
    .map((leaf) => definitionOf(leaf).type)
    .filter((type) => !['never', 'unknown', 'any'].includes(type));
  return candidates.length > 0 && candidates.every((type) => type === 'array' || type === 'tuple');
}

/** The schemas that read `value` itself, found through wrappers, unions and intersections. */
function leavesOf(schema: $ZodType, value: unknown): $ZodType[] {
  assertSchema(schema, 'The schema of the query, or a part of it,');
  const def = definitionOf(schema);
  if (def.type === 'union') return optionsFor(def, value).flatMap((part) => leavesOf(part, value));
  if (def.type === 'intersection')
    return [def.left, def.right].flatMap((part) => leavesOf(part, value));
  // A function that preprocesses a whole query is taken to keep its fields. One for a field may split a text.
  const isPreprocessed = value && def.type === 'pipe' && definitionOf(def.in).type === 'transform';
  const inner = isPreprocessed ? def.out : innerOf(schema);
  return inner ? leavesOf(inner, value) : [schema];
}

/** Whether an object schema needs a field that the query does not have. */
function lacksField(schema: $ZodType, fields: object): boolean {
  const def = definitionOf(schema);
  if (def.type !== 'object') return false;
  return Object.entries(def.shape).some(([key, field]) => !(key in fields) && !mayBeAbsent(field));
}

function fieldOf(schema: $ZodType, name: string): $ZodType | undefined {
  const def = definitionOf(schema);
  if (def.type === 'object') return Object.hasOwn(def.shape, name) ? def.shape[name] : def.catchall;
  const hasKey = def.type === 'record' && (valuesOf(def.keyType)?.has(name) ?? true);
  return hasKey ? def.valueType : undefined;
}
