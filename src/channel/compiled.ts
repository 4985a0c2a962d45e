import * as zod from 'zod/v4/core';

const compiledSchemas = /* @__PURE__ */ new WeakMap<zod.$ZodType, zod.$ZodType>();

/** A schema that parses as `schema` does, but faster, where zod is able and allowed to compile it. */
export function compiled<Schema extends zod.$ZodType>(schema: Schema): Schema {
  // Looked up by name, since zod has it only from 4.5, and a bundler would refuse a missing import.
  const compile = Reflect.get(zod, 'compile') as typeof zod.compile | undefined;
  if (!compile || zod.config().jitless) return schema;
  if (!compiledSchemas.has(schema)) compiledSchemas.set(schema, compile(schema));
  return compiledSchemas.get(schema) as Schema;
}
