import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import * as z from 'zod';
import * as mini from 'zod/mini';
import { Codec } from '../../src/channel/codec.js';
import { compile } from '../../src/channel/contract.js';
import { exactFit, QuickCodec } from '../../src/channel/quick-codec.js';

type Case = [string, z.core.$ZodType, string];

const Point = z.object({ x: z.number(), label: z.string().optional(), y: z.int() });
const Tree = z.object({
  get children() {
    return z.array(Tree);
  },
});
const tagged = (tag: z.ZodType, other: z.ZodType) =>
  z.discriminatedUnion('t', [z.object({ t: tag }), z.object({ t: other, n: z.number() })] as never);

function outcomeOf(codec: Codec, json: string) {
  try {
    const value = codec.decode(JSON.parse(json), false);
    // The text shows the order of the fields.
    return { value, text: JSON.stringify(value) };
  } catch (error) {
    return { message: (error as Error).message };
  }
}

function expectZodsOutcome(schema: z.core.$ZodType, json: string) {
  expect(outcomeOf(new QuickCodec(schema, 'it'), json)).toStrictEqual(
    outcomeOf(new Codec(schema, 'it'), json),
  );
}

describe('is passed on without a copy', () => {
  it.each<Case>([
    ['an object', Point, '{"x":0.5,"label":"a","y":1}'],
    ['an object without its optional field', Point, '{"x":0.5,"y":1}'],
    ['a record', z.record(z.string(), z.union([z.number(), z.boolean()])), '{"a":1,"b":true}'],
    ['a list within its limits', z.array(z.string().max(2).nullable()).min(1).max(2), '["a",null]'],
    ['a tagged union', tagged(z.literal('a'), z.enum(['b', 'c'])), '{"t":"c","n":1}'],
    ['a field that has a default', z.object({ n: z.number().default(1) }), '{"n":2}'],
    ['a format', z.array(z.union([z.email(), z.int()])), '["a@example.com",1]'],
    ['anything', z.object({ d: z.unknown() }), '{"d":[{}]}'],
    ['a schema of zod/mini', mini.object({ n: mini.number() }), '{"n":1}'],
  ])('%s', (_name, schema, json) => {
    const data = JSON.parse(json);
    expect(new QuickCodec(schema, 'it').decode(data, false)).toBe(data);
    expectZodsOutcome(schema, json);
  });
});

it('every codec of a channel takes the quick path', () => {
  const { toClient, toServer, requests } = compile({
    toClient: Point,
    toServer: Point,
    requests: { move: { input: Point, output: Point } },
  });
  const { input, output } = requests.get('move')!;
  const data = { x: 0.5, y: 1 };
  for (const codec of [toClient.message, toServer, input, output]) {
    expect(codec.decode(data, false)).toBe(data);
  }
});

describe('is left to zod', () => {
  const throwing = z.stringFormat('odd', () => {
    throw new Error('broken');
  });

  it.each<Case>([
    ['an unknown field', Point, '{"x":1,"y":1,"secret":1}'],
    ['another order', Point, '{"y":1,"x":1}'],
    ['a missing last field', Point, '{"x":1,"label":"a"}'],
    ['a fraction for an integer', Point, '{"x":1,"y":0.5}'],
    ['a number that overflows', Point, '{"x":1e999,"y":1}'],
    ['a list for an object', z.object({}), '[]'],
    ['a list for a record', z.record(z.string(), z.number()), '[1]'],
    ['a list that is too long', z.array(z.number()).max(1), '[1,2]'],
    ['a list that is too short', z.array(z.number()).min(1), '[]'],
    ['a __proto__ key', z.record(z.string(), z.unknown()), '{"__proto__":{"admin":true}}'],
    ['a field that objects inherit', z.object({ valueOf: z.string().optional() }), '{}'],
    ['a key that is too long', z.record(z.string().max(1), z.number()), '{"ab":1}'],
    ['a record that lacks a key', z.record(z.enum(['a', 'b']), z.number()), '{"a":1}'],
    ['a default to fill in', z.object({ n: z.number().default(1).optional() }), '{}'],
    ['text to trim', z.string().trim(), '" a "'],
    ['text for a union without it', z.union([z.number(), z.boolean()]), '"1"'],
    ['a number for a union without it', z.union([z.string(), z.boolean()]), '1'],
    ['a boolean for a union without it', z.union([z.string(), z.number()]), 'true'],
    ['an infinite number in a union', z.union([z.string(), z.number()]), '1e999'],
    ['a fraction for a union with integers', z.union([z.string(), z.int()]), '1.5'],
    ['text to coerce', z.union([z.coerce.number(), z.string()]), '"1"'],
    ['an earlier option that strips', z.union([z.object({}), Point]), '{"x":1,"y":1}'],
    // Zod 4.1 has no exclusive union.
    ...('xor' in z
      ? [['two options of an exclusive union', z.xor([z.string(), z.literal('a')]), '"a"'] as Case]
      : []),
    ['a tag that two options share', tagged(z.literal('a'), z.literal('a')), '{"t":"a"}'],
    ['a refined object', Point.refine(({ x }) => x > 1), '{"x":1,"y":1}'],
    ['a value to freeze', Point.readonly(), '{"x":1,"y":1}'],
    ['a date', z.object({ at: z.date() }), '{"at":"2026-01-02T03:04:05.006Z"}'],
    ['a recursive schema', Tree, '{"children":[]}'],
    ['a format that throws', throwing, '"a"'],
    ['a custom format with a known name', z.stringFormat('safeint', /^\d+$/), '5'],
    ['a field under a symbol', z.object({ [Symbol('s')]: z.string().default('x') }), '{}'],
    ['a list of no schema', z.array(undefined as never), '[]'],
  ])('%s', (_name, schema, json) => {
    expect(exactFit(schema)?.(JSON.parse(json))).toBeFalsy();
    expectZodsOutcome(schema, json);
  });

  it.each<[string, (check: () => boolean) => z.ZodType]>([
    ['a refinement', (check) => z.string().refine(check)],
    ['a custom format', (check) => z.stringFormat('own', check)],
    [
      'a refined property',
      (check) => z.string().check(z.property('length', z.int().refine(check))),
    ],
  ])('%s, which runs once', (_name, make) => {
    const isFine = vi.fn(() => true);
    const codec = new QuickCodec(z.object({ a: make(isFine) }), 'it');
    expect(codec.decode({ a: 'a', extra: 1 }, false)).toEqual({ a: 'a' });
    expect(isFine).toHaveBeenCalledOnce();
  });

  it('a missing payload', () => {
    const decode = (schema: z.ZodType) => new QuickCodec(schema, 'it').decode(undefined, false);
    for (const schema of [z.email(), z.uuid().nullable(), z.union([z.email(), z.int()])]) {
      expect(() => decode(schema)).toThrow('Invalid it');
    }
    expect(decode(z.number().min(1).default(10))).toBe(10);
    expect(decode(z.unknown().default(1))).toBe(1);
  });
});

it('whatever the schema and the JSON, the outcome is that of zod', () => {
  type Sample = { schema: z.ZodType; values: fc.Arbitrary<unknown> };
  const scalar = fc.constantFrom(0, 1, 0.5, -1, '', 'a', ' a', '1', true, null);
  const names = fc.constantFrom('a', 'b', 'c', '0');
  const leaf = (schema: z.ZodType, ...values: unknown[]): Sample => ({
    schema,
    values: fc.oneof({ arbitrary: fc.constantFrom(...values), weight: 4 }, scalar),
  });
  const objectOf = (fields: Record<string, Sample>, make: typeof z.object): Sample => {
    const each = <T>(pick: (field: Sample) => T) =>
      Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, pick(field)]));
    const values = each((field) => field.values);
    return {
      schema: make(each((field) => field.schema)),
      values: fc.oneof(
        { arbitrary: fc.record(values), weight: 3 },
        fc.record({ ...values, extra: scalar }, { requiredKeys: [] }),
        fc.dictionary(names, scalar),
      ),
    };
  };
  const wrappers: ((schema: z.ZodType) => z.ZodType)[] = [
    (schema) => schema.optional(),
    (schema) => schema.nullable(),
    (schema) => schema.default('default'),
    (schema) => schema.catch('caught'),
  ];
  const { sample } = fc.letrec<{ sample: Sample }>((tie) => ({
    sample: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(
        leaf(z.string(), 'a'),
        leaf(z.string().trim(), 'a', ' a'),
        leaf(z.string().min(1), 'a', ''),
        leaf(z.number(), 0.5),
        leaf(z.int().positive(), 1),
        leaf(z.coerce.string(), 'a', 1),
        leaf(z.int(), 1, 2 ** 53),
        leaf(z.int32(), 1, 2 ** 31),
        leaf(z.boolean(), false),
        leaf(z.literal(['a', 1]), 'a', 1),
        leaf(z.unknown(), {}),
      ),
      fc
        .tuple(tie('sample'), fc.constantFrom(...wrappers))
        .map(([{ schema, values }, wrap]) => ({ schema: wrap(schema), values })),
      tie('sample').map(({ schema, values }) => ({
        schema: z.array(schema).max(2),
        values: fc.array(values, { maxLength: 3 }),
      })),
      tie('sample').map(({ schema, values }) => ({
        schema: z.record(z.string(), schema),
        values: fc.dictionary(fc.oneof(names, fc.constant('__proto__')), values, { maxKeys: 2 }),
      })),
      fc
        .tuple(
          fc.dictionary(names, tie('sample'), { maxKeys: 3 }),
          fc.constantFrom(z.object, z.strictObject, z.looseObject),
        )
        .map(([fields, make]) => objectOf(fields, make as typeof z.object)),
      fc.tuple(tie('sample'), tie('sample')).map(([one, other]) => ({
        schema: z.union([one.schema, other.schema]),
        values: fc.oneof(one.values, other.values),
      })),
    ),
  }));
  const cases = sample.chain(({ schema, values }) => values.map((value) => ({ schema, value })));

  let fitted = 0;
  fc.assert(
    fc.property(cases, ({ schema, value }) => {
      const json = JSON.stringify(value);
      if (exactFit(schema)?.(JSON.parse(json))) fitted++;
      expectZodsOutcome(schema, json);
    }),
    { seed: 1, numRuns: 2000 },
  );
  expect(fitted).toBeGreaterThan(400);
});
