import fc from 'fast-check';

/** Frames of real types with real field names, whose values may or may not fit. */
export function almostFrames(shapes: Record<string, object>) {
  const value = fc.oneof(
    { arbitrary: fc.nat(5), weight: 4 },
    { arbitrary: fc.constantFrom('a', 'b', 'add', ''), weight: 3 },
    fc.constantFrom(-1, 0.5, 2 ** 53, null, true, { n: 1 }, { code: 'X', message: 'x' }),
    fc.jsonValue({ maxDepth: 2 }),
  );
  return fc.oneof(
    ...Object.entries({ ...shapes, unknown: {} }).map(([t, shape]) => {
      const fields = Object.fromEntries([...Object.keys(shape), 'd'].map((name) => [name, value]));
      return fc.record({ ...fields, t: fc.constant(t) }, { requiredKeys: ['t'] });
    }),
  );
}
