import fc from 'fast-check';
import * as z from 'zod';

/** A random schema, its source for a failure's report, and values that it mostly accepts. */
export interface Sample {
  schema: z.ZodType;
  source: string;
  values: fc.Arbitrary<unknown>;
}

const at = new Date(86_400_000);
const json = fc.constantFrom<unknown>(0, 1, 7.5, '', 'a', ' a', '7', at.toISOString(), true, null);
const anything = fc.oneof(
  { arbitrary: json, weight: 2 },
  fc.constantFrom<unknown>(undefined, at, 7n, NaN, {}, [], { a: 1 }, [1], new Set([1])),
);
const names = fc.constantFrom('a', 'b', 'c');

function leaf(source: string, schema: z.ZodType, ...good: unknown[]): Sample {
  const values = fc.oneof({ arbitrary: fc.constantFrom(...good), weight: 6 }, anything);
  return { schema, source, values };
}

const leaves = [
  leaf('string', z.string(), 'a', '7', at.toISOString()),
  leaf('string.min(2)', z.string().min(2), 'ab'),
  leaf('string.trim', z.string().trim(), ' a'),
  leaf('number', z.number(), 1, 7.5),
  leaf('int.positive', z.int().positive(), 7),
  leaf('boolean', z.boolean(), true, false),
  leaf('null', z.null(), null),
  leaf('undefined', z.undefined(), undefined),
  leaf('date', z.date(), at),
  leaf('date', z.date(), at),
  leaf('bigint', z.bigint(), 7n),
  leaf('literal(a, 1)', z.literal(['a', 1]), 'a', 1),
  leaf('literal(null)', z.literal(null), null),
  leaf('literal(undefined, 1)', z.literal([undefined, 1]), undefined, 1),
  leaf('literal(Infinity, 1)', z.literal([Infinity, 1]), Infinity, 1),
  leaf('enum', z.enum(['a', 'b']), 'a', 'b'),
  leaf('unknown', z.unknown(), 1, null, 'a', { a: [1] }, undefined),
  leaf('coerce.string', z.coerce.string(), 'a', 1, at, null),
  leaf(
    'coerce.string.overwrite',
    z.coerce.string().overwrite((text) => `${text}!`),
    1,
  ),
  leaf('coerce.number', z.coerce.number(), '7', at, null),
  leaf('coerce.number.min(5)', z.coerce.number().min(5), '7'),
  leaf('coerce.boolean', z.coerce.boolean(), '', 1, null),
  leaf('coerce.date', z.coerce.date(), at, 5, at.toISOString()),
  leaf('coerce.bigint', z.coerce.bigint(), '7', 1, true),
];

type Wrap = (schema: z.ZodType, filler: never) => z.ZodType;

/** Each wrapper, with the values that it adds to those of the schema inside. */
const wrappers: Record<string, [Wrap, ...unknown[]]> = {
  optional: [(schema) => schema.optional(), undefined],
  nullable: [(schema) => schema.nullable(), null],
  default: [(schema, filler) => schema.default(filler), undefined],
  prefault: [(schema, filler) => schema.prefault(filler), undefined],
  catch: [(schema, filler) => schema.catch(filler), undefined, null, { secret: 1 }],
  nonoptional: [(schema) => schema.nonoptional()],
  lazy: [(schema) => z.lazy(() => schema)],
  transform: [(schema) => schema.transform((value) => [value])],
  preprocess: [(schema) => z.preprocess((value) => (value === 'b' ? 1 : value), schema), 'b'],
};

function wrap(inner: Sample, name: string, seed: number): Sample {
  const [make, ...more] = wrappers[name]!;
  // The filler is mostly valid, but zod does not require that.
  const [filler] = fc.sample(inner.values, { seed, numRuns: 1 });
  return {
    schema: make(inner.schema, filler as never),
    source: `${inner.source}.${name}(${make.length > 1 ? fc.stringify(filler) : ''})`,
    values: fc.oneof({ arbitrary: inner.values, weight: 2 }, ...more.map((v) => fc.constant(v))),
  };
}

function objectOf(fields: Record<string, Sample>, kind: 'object' | 'strictObject' | 'looseObject') {
  const each = <T>(pick: (field: Sample) => T) =>
    Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, pick(field)]));
  const values = each((field) => field.values);
  return {
    schema: z[kind](each((field) => field.schema)),
    source: `${kind}({${Object.entries(fields).map(([name, { source }]) => `${name}: ${source}`)}})`,
    values: fc.oneof(
      fc.record(values, { noNullPrototype: true }),
      fc.record({ ...values, extra: json }, { requiredKeys: [], noNullPrototype: true }),
    ),
  };
}

const compose = (name: string, parts: Sample[], schema: z.ZodType, values: Sample['values']) => ({
  schema,
  source: `${name}(${parts.map(({ source }) => source).join(', ')})`,
  values,
});

const { sample: samples } = fc.letrec<{ sample: Sample; object: Sample }>((tie) => {
  const one = tie('sample');
  const two = fc.tuple(one, one);
  const few = (item: Sample) => fc.array(item.values, { maxLength: 2 });
  const wrapped = fc
    .tuple(one, fc.constantFrom(...Object.keys(wrappers), 'optional', 'default'), fc.nat())
    .map((args) => wrap(...args));
  const union = (members: Sample[]) =>
    compose(
      'union',
      members,
      z.union(members.map(({ schema }) => schema)),
      fc.oneof(...members.map(({ values }) => values)),
    );
  const list = fc.oneof(
    one.map((a) => compose('array', [a], z.array(a.schema), few(a))),
    one.map((a) =>
      compose(
        'set',
        [a],
        z.set(a.schema),
        few(a).map((items) => new Set(items)),
      ),
    ),
    one.map((a) =>
      compose(
        'map',
        [a],
        z.map(z.int(), a.schema),
        few(a).map((items) => new Map(items.entries())),
      ),
    ),
    one.map((a) =>
      compose(
        'record',
        [a],
        z.record(z.string(), a.schema),
        few(a).map((items) => ({ ...items })),
      ),
    ),
    two.map(([a, b]) =>
      compose(
        'tuple',
        [a, b],
        z.tuple([a.schema, b.schema]),
        fc.oneof(fc.tuple(a.values, b.values), fc.tuple(a.values)),
      ),
    ),
  );
  const tagged = two.map(([a, b]) => {
    const members = [a, b].map((v, n) =>
      objectOf({ t: leaf(`${n}`, z.literal(n), n), v }, 'object'),
    );
    const schema = z.discriminatedUnion('t', [members[0]!.schema, members[1]!.schema] as never);
    return compose('tagged', members, schema, union(members).values);
  });
  const intersection = two.map(([a, b]) => {
    const sides = [objectOf({ a }, 'object'), objectOf({ b }, 'object')] as const;
    const schema = sides[0].schema.and(sides[1].schema);
    return compose('and', [...sides], schema, objectOf({ a, b }, 'object').values);
  });
  return {
    object: fc
      .tuple(
        fc.dictionary(names, one, { maxKeys: 2 }),
        fc.constantFrom('object', 'object', 'strictObject', 'looseObject'),
      )
      .map((args) => objectOf(...args)),
    sample: fc.oneof(
      { maxDepth: 4, depthSize: 'medium' },
      { arbitrary: fc.constantFrom(...leaves), weight: 4 },
      { arbitrary: wrapped, weight: 6 },
      { arbitrary: tie('object'), weight: 3 },
      { arbitrary: list, weight: 2 },
      two.map(union),
      fc.tuple(tie('object'), tie('object')).map(union),
      fc.oneof(tagged, intersection),
    ),
  };
});

/** A schema with a few values, which prints itself briefly when a property fails. */
export const cases = samples.chain(({ schema, source, values }) =>
  fc.array(values, { minLength: 4, maxLength: 4 }).map((inputs) => ({
    schema,
    source,
    inputs,
    [fc.toStringMethod]: () => `${source} with ${fc.stringify(inputs)}`,
  })),
);

/** Gives what `parse` returns in a form to compare, or nothing if it throws. */
export function outcomeOf(parse: () => unknown) {
  // Zod may put one default object into a set twice, which no copy of that object can repeat.
  const comparable = (value: unknown): unknown => {
    if (value instanceof Set) return new Set([...value].map((v) => fc.stringify(comparable(v))));
    if (value instanceof Map) return new Map([...value].map(([k, v]) => [k, comparable(v)]));
    if (Array.isArray(value)) return Array.from(value, comparable);
    if (typeof value !== 'object' || value === null || value instanceof Date) return value;
    const fields = Object.entries(value).filter(([, field]) => field !== undefined);
    return Object.fromEntries(fields.map(([key, field]) => [key, comparable(field)]));
  };
  try {
    return { value: comparable(parse()) };
  } catch {
    return undefined;
  }
}
