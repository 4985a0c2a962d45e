import * as z from 'zod';

const Value = z.union([z.number(), z.boolean(), z.string()]);

export const Status = z.object({
  name: z.string(),
  seq: z.int(),
  due: z.number(),
  entries: z.record(z.string(), Value),
});
export const Command = z.object({ sender: z.string(), entryid: z.int(), command: Value });
export const add = { input: z.object({ a: z.number(), b: z.number() }), output: z.number() };
