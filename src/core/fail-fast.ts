/*
 * Zod lists every issue, so refusing a large input can take seconds, and hundreds of times its size in
 * memory. Its own `abortEarly` came only in 4.6, and stops neither in a record nor at a failed check.
 *
 * This module makes a copy of a schema in which each container skips its remaining parts once it has
 * enough issues. The copy accepts the same input and gives the same output, in one pass. Parts are
 * skipped rather than thrown out of, since zod keeps records of a recursive parse that a throw corrupts.
 */
import type { $ZodType, ParsePayload } from 'zod/v4/core';
import { copyWithParts, definitionOf, intercept, runSchema } from './zod.js';

/** As many issues as a client is ever shown. */
const ENOUGH_ISSUES = 10;
const CONTAINER = /^(object|array|tuple|record|map|set)$/;
const SCALAR = /^(string|number|boolean|literal|enum|date|bigint)$/;

const copies = /* @__PURE__ */ new WeakMap<$ZodType, $ZodType>();
const copiesThatShareKeys = /* @__PURE__ */ new WeakMap<$ZodType, $ZodType>();

/**
 * Gives a schema that parses as `schema` does, but soon gives up on invalid input.
 * @param sharesKeys - True for a side of an intersection, whose other side may allow a refused key.
 */
export function failFast<Schema extends $ZodType>(schema: Schema, sharesKeys = false): Schema {
  const known = sharesKeys ? copiesThatShareKeys : copies;
  if (!known.has(schema)) {
    const { type } = definitionOf(schema);
    const copy = CONTAINER.test(type)
      ? copyContainer(schema, sharesKeys)
      : copyWithParts(schema, (part) => lazyCopy(part, sharesKeys || type === 'intersection'));
    known.set(schema, copy);
  }
  return known.get(schema) as Schema;
}

/** A part is copied when it is first used, since a schema may hold itself or have no end. */
function lazyCopy(part: $ZodType, sharesKeys: boolean, skips = (): boolean => false): $ZodType {
  let copy: $ZodType | undefined;
  return intercept(part, (payload, context) =>
    skips() ? payload : runSchema((copy ??= failFast(part, sharesKeys)), payload, context),
  );
}

function copyContainer(schema: $ZodType, sharesKeys: boolean): $ZodType {
  /** Where zod gathers the issues of the value that this container is parsing. */
  let current: ParsePayload | undefined;

  const hasEnough = (): boolean => {
    const { issues } = current!;
    if (issues.length < ENOUGH_ISSUES) return false;
    const last = issues.at(-1)!;
    if (sharesKeys && last.code === 'invalid_key') return false;
    // The skipped parts are unparsed, so no refinement around them may run.
    (last as { continue?: boolean }).continue = false;
    return true;
  };

  const def = definitionOf(schema);
  // An object has a fixed number of fields, and a scalar costs less to parse than to guard.
  const isFixedScalar = (part: $ZodType): boolean =>
    def.type === 'object' && part !== def.catchall && SCALAR.test(definitionOf(part).type);
  if (def.type === 'object' && !def.catchall && Object.values(def.shape).every(isFixedScalar))
    return schema;
  const copy = copyWithParts(schema, (part) =>
    isFixedScalar(part) ? part : lazyCopy(part, false, hasEnough),
  );
  return intercept(copy, (payload, context) => {
    const outer = current;
    current = payload;
    try {
      return runSchema(copy, payload, context);
    } finally {
      current = outer;
    }
  });
}
