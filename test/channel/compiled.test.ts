import fc from 'fast-check';
import { expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import { Codec } from '../../src/channel/codec.js';

const status = () =>
  z.object({
    name: z.string().max(3),
    level: z.int().default(1),
    entries: z.record(z.string(), z.union([z.number(), z.boolean()])).optional(),
  });

/** Records the code that is generated from now on, other than zod's own for each object. */
function watchCompiler() {
  const spy = vi.spyOn(globalThis, 'Function');
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.filter((parts) => parts.includes('INVALID')).length;
}

it('a schema is compiled at its first use, and once for all clients', () => {
  const compilations = watchCompiler();
  const schema = status();
  const [first, second] = [new Codec(schema, 'a'), new Codec(schema, 'b')];
  expect(compilations()).toBe(0);
  first.decode({ name: 'a' }, false);
  const forOne = compilations();
  second.decode({ name: 'a' }, false);
  expect(forOne).toBeGreaterThan(0);
  expect(compilations()).toBe(forOne);
});

it('nothing is compiled where zod is set to be jitless', () => {
  const compilations = watchCompiler();
  z.config({ jitless: true });
  onTestFinished(() => void z.config({ jitless: false }));
  expect(new Codec(status(), 'a').decode({ name: 'a' }, false)).toEqual({ name: 'a', level: 1 });
  expect(compilations()).toBe(0);
});

it('a compiled schema gives the values and issues of the original', () => {
  const schema = status();
  const codec = new Codec(schema, 'status');
  const value = fc.oneof(fc.nat(), fc.boolean(), fc.string({ maxLength: 4 }));
  const entries = fc.dictionary(fc.constantFrom('a', 'b', '__proto__'), value, { maxKeys: 2 });
  const near = fc.record(
    { name: fc.string({ maxLength: 4 }), level: value, entries, extra: value },
    { requiredKeys: ['name'] },
  );
  fc.assert(
    fc.property(fc.oneof(near, fc.jsonValue({ maxDepth: 2 })), (input) => {
      const data = JSON.parse(JSON.stringify(input));
      const { success, data: parsed, error } = schema.safeParse(data);
      const decode = () => codec.decode(data, false);
      if (success) expect(decode()).toStrictEqual(parsed);
      else expect(decode).toThrow(expect.objectContaining({ issues: error.issues }));
    }),
    { seed: 1, numRuns: 500 },
  );
});
