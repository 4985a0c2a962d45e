/** Stands in for compiled.ts in a page, where zod's compiler would add much weight for one client. */
export function compiled<Schema>(schema: Schema): Schema {
  return schema;
}
