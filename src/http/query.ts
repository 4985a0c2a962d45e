import type { $ZodType, $ZodTypes } from 'zod/v4/core';

/** The query as an object for `schema`. */
export function readQuery(url: string, schema: $ZodType): Record<string, string | string[]> {
  const lists = new Map<string, string[]>();
  for (const [name, value] of new URL(url).searchParams) {
    const list = lists.get(name);
    if (list) list.push(value);
    else lists.set(name, [value]);
  }
  return Object.fromEntries(
    [...lists].map(([name, list]) => [
      name,
      list.length > 1 || wantsArray(schema, name) ? list : list[0]!,
    ]),
  );
}

/** `?tag=a` cannot show whether it is a list of one, but the schema can. */
function wantsArray(schema: $ZodType, name: string): boolean {
  const object = inputOf(schema);
  if (object.type !== 'object' || !Object.hasOwn(object.shape, name)) return false;
  return inputOf(object.shape[name]!).type === 'array';
}

/** Looks through `optional`, `default`, `transform` and their like. */
function inputOf(schema: $ZodType): $ZodTypes['_zod']['def'] {
  const { def } = (schema as $ZodTypes)._zod;
  if ('innerType' in def) return inputOf(def.innerType);
  return def.type === 'pipe' ? inputOf(def.in) : def;
}
