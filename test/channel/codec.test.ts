import { describe, expect, expectTypeOf, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import * as mini from 'zod/mini';
import { defineChannel, type Sendable } from 'actorwire';
import { Codec } from '../../src/channel/codec.js';
import { QuickCodec } from '../../src/channel/quick-codec.js';

const at = new Date('2026-01-02T03:04:05.006Z');
const isoDate = z.codec(z.iso.datetime(), z.date(), {
  decode: (text) => new Date(text),
  encode: (date) => date.toISOString(),
});
const dollars = z.codec(z.int(), z.number(), { decode: (c) => c / 100, encode: (d) => d * 100 });
const doubled = z.number().transform((n) => n * 2);
const url = z.codec(z.string(), z.instanceof(URL), { decode: (t) => new URL(t), encode: String });
const Tree = z.object({
  at: z.date(),
  get children() {
    return z.array(Tree);
  },
});
const Tagged = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('when'), value: z.date() }),
  z.object({ kind: z.literal('text'), value: z.string() }),
]);

function cross(schema: z.core.$ZodType, sent: unknown) {
  const codec = new QuickCodec(schema, 'm');
  return codec.decode(JSON.parse(codec.encode(sent).json), true);
}

describe('a value crosses JSON', () => {
  it.each<[string, z.core.$ZodType, unknown, string, unknown]>([
    ['date', z.date(), at, '"2026-01-02T03:04:05.006Z"', at],
    ['bigint', z.bigint(), -(2n ** 70n), '"-1180591620717411303424"', -(2n ** 70n)],
    ['set', z.set(z.bigint()), new Set([1n]), '["1"]', new Set([1n])],
    [
      'map',
      z.map(z.int(), z.date()),
      new Map([[1, at]]),
      `[[1,"${at.toISOString()}"]]`,
      new Map([[1, at]]),
    ],
    ['codec, given decoded', isoDate, at, `"${at.toISOString()}"`, at],
    ['codec, given encoded', isoDate, at.toISOString(), `"${at.toISOString()}"`, at],
    ['codec between numbers', dollars, 2.5, '250', 2.5],
    [
      'codec to a class',
      url,
      new URL('http://a.test/'),
      '"http://a.test/"',
      new URL('http://a.test/'),
    ],
    ['stringbool', z.stringbool(), true, '"true"', true],
    ['transform', doubled, 2, '2', 4],
    ['overwrite', z.number().overwrite((n) => n + 1), 1, '1', 2],
    ['preprocess', z.preprocess(Number, z.number()), '7', '"7"', 7],
    ['pipe from unknown', z.unknown().pipe(z.bigint()), 1n, '"1"', 1n],
    [
      'codec over a transform',
      z.codec(z.string(), doubled, { decode: Number, encode: String }),
      '2',
      '"2"',
      4,
    ],
    ['default', z.object({ n: z.number().default(3) }), {}, '{"n":3}', { n: 3 }],
    ['default date', z.object({ at: z.date().default(at) }), {}, JSON.stringify({ at }), { at }],
    ['default codec', z.object({ d: dollars.default(1) }), {}, '{"d":100}', { d: 1 }],
    ['default after a transform', z.object({ n: doubled.default(3) }), {}, '{}', { n: 3 }],
    ['prefault', z.object({ n: doubled.prefault(3) }), {}, '{"n":3}', { n: 6 }],
    [
      'catch',
      z.object({ at: z.date().catch(at) }),
      { at: { secret: 1 } },
      JSON.stringify({ at }),
      { at },
    ],
    [
      'codec beside a transform',
      z.object({ d: dollars, n: doubled }),
      { d: 1, n: 1 },
      '{"d":100,"n":1}',
      { d: 1, n: 2 },
    ],
    ['nullable', z.date().nullable(), null, 'null', null],
    ['absent optional', z.object({ at: z.date().optional() }), {}, '{}', {}],
    [
      'undefined in a list',
      z.array(z.number().optional()),
      [1, undefined],
      '[1,null]',
      [1, undefined],
    ],
    ['void', z.void(), undefined, 'null', undefined],
    ['optional message', z.string().optional(), undefined, 'null', undefined],
    ['tuple', z.tuple([z.string()], z.bigint()), ['1', 1n], '["1","1"]', ['1', 1n]],
    ['record', z.record(z.string(), z.bigint()), { a: 1n }, '{"a":"1"}', { a: 1n }],
    [
      'number beside bigint',
      z.array(z.union([z.bigint(), z.number()])),
      [1, 1n],
      '[1,"1"]',
      [1, 1n],
    ],
    [
      'tagged text',
      Tagged,
      { kind: 'text', value: at.toISOString() },
      JSON.stringify({ kind: 'text', value: at }),
      { kind: 'text', value: at.toISOString() },
    ],
    [
      'tagged date',
      Tagged,
      { kind: 'when', value: at },
      JSON.stringify({ kind: 'when', value: at }),
      { kind: 'when', value: at },
    ],
    [
      'intersection',
      z.object({ a: z.bigint() }).and(z.object({ b: z.bigint() })),
      { a: 1n, b: 2n, c: 3 },
      '{"a":"1","b":"2"}',
      { a: 1n, b: 2n },
    ],
    [
      'recursion',
      Tree,
      { at, children: [{ at, children: [] }] },
      JSON.stringify({ at, children: [{ at, children: [] }] }),
      { at, children: [{ at, children: [] }] },
    ],
    [
      'a field named like a method',
      z.object({ valueOf: z.date().optional(), n: z.bigint() }).loose(),
      { valueOf: at, n: 1n, toString: 'x' },
      JSON.stringify({ valueOf: at, n: '1', toString: 'x' }),
      { valueOf: at, n: 1n, toString: 'x' },
    ],
    [
      'zod/mini',
      mini.object({ at: mini.date(), n: mini._default(mini.number(), 1) }),
      { at },
      JSON.stringify({ at, n: 1 }),
      { at, n: 1 },
    ],
  ])('%s', (_name, schema, sent, json, received) => {
    const codec = new Codec(schema, 'message');
    const encoded = codec.encode(sent);
    expect(encoded.json).toBe(json);
    expect(encoded.value).toStrictEqual(received);
    expect(codec.decode(JSON.parse(json), true)).toStrictEqual(received);
  });

  it('takes a bigint as the integer that other languages write', () => {
    expect(new Codec(z.bigint(), 'm').decode(5, true)).toBe(5n);
  });

  it('refuses an integer that JSON has already rounded', () => {
    expect(() => new Codec(z.bigint(), 'm').decode(2 ** 60, true)).toThrow(/bigint/);
  });

  it('leaves prototypes alone', () => {
    const codec = new Codec(z.record(z.string(), z.object({ at: z.date() })), 'm');
    const decoded = codec.decode(JSON.parse(`{"__proto__":{"at":"2026-01-01"}}`), true);
    expect(Object.getPrototypeOf(decoded)).toBe(Object.prototype);
    expect('at' in {}).toBe(false);
  });
});

describe('fields outside the schema', () => {
  const inner = z.object({ n: z.number() });
  const leaky = { n: 1, secret: 'hunter2' };
  it.each<[string, z.core.$ZodType, unknown]>([
    ['a plain object', inner, leaky],
    ['beside a date', z.object({ at: z.date(), inner }), { at, inner: leaky, secret: 'hunter2' }],
    ['under a transform', inner.transform(({ n }) => n), leaky],
    ['under preprocess', z.preprocess((value) => value, inner), leaky],
    ['in a map', z.map(z.string(), inner), new Map([['a', leaky]])],
    ['in a union', z.union([z.date(), inner]), leaky],
    ['behind toJSON', z.object({ at: z.date() }), { at, toJSON: () => leaky }],
  ])('stay behind: %s', (_name, schema, sent) => {
    expect(new Codec(schema, 'm').encode(sent).json).not.toContain('hunter2');
  });
});

describe('an invalid value', () => {
  const schema = z.object({ a: z.object({ at: z.date(), big: z.bigint(), set: z.set(z.int()) }) });
  const cycle: unknown[] = [];
  cycle.push(cycle);
  const valid = { at, big: 1n, set: new Set([1]) };
  it.each([
    ['a.at', { at: at.toISOString() }],
    ['a.at', { at: new Date(NaN) }],
    ['a.big', { big: 5 }],
    ['a.set', { set: [1] }],
  ])('is refused naming %s', (field, change) => {
    expect(() => new Codec(schema, 'm').encode({ a: { ...valid, ...change } })).toThrow(
      expect.objectContaining({
        code: 'INVALID',
        message: expect.stringContaining(field),
        issues: expect.any(Array),
      }),
    );
  });

  it.each<[string, z.core.$ZodType, unknown]>([
    ['has no JSON form', z.unknown(), cycle],
    [
      'makes the wording of its error throw',
      z.string({ error: ({ input }) => input!.toString() }),
      null,
    ],
    ['makes a transform throw', z.string().transform((text) => new URL(text)), 'no url'],
    ['meets an async check', z.string().refine(async () => true), ''],
  ])('is INVALID when it %s', (_name, schema, sent) => {
    expect(() => new Codec(schema, 'm').encode(sent)).toThrow(
      expect.objectContaining({ code: 'INVALID', cause: expect.any(Error) }),
    );
  });

  it('cannot break a log line', () => {
    const decode = () =>
      new Codec(z.record(z.string(), z.int()), 'm').decode({ 'a\nb\u2028': '' }, true);
    expect(decode).toThrow('a\\u000ab\\u2028');
  });
});

describe('defineChannel', () => {
  it.each<[string, z.core.$ZodType]>([
    ['symbol', z.symbol()],
    ['function', z.function()],
    ['promise', z.promise(z.string())],
    ['custom', z.instanceof(URL)],
    ['file', z.file()],
    ['nan', z.nan()],
    ['bigint literal', z.literal(1n)],
    ['date and string', z.union([z.string(), z.date()])],
    [
      'date and string',
      z.union([z.string().min(1).optional(), z.union([z.int(), z.date().nullable()])]),
    ],
    ['set and array', z.union([z.array(z.int()), z.set(z.int())])],
  ])('refuses a schema with a %s, naming the field', (what, bad) => {
    const toServer = z.object({ list: z.array(z.object({ bad: z.optional(bad) })) });
    const define = () => defineChannel({ toClient: z.string(), toServer });
    expect(define).toThrow(expect.objectContaining({ code: 'INVALID' }));
    expect(define).toThrow('toServer.list[].bad');
    expect(define).toThrow(what);
  });

  it('checks the schemas of requests', () => {
    const requests = { get: { input: z.void(), output: z.object({ f: z.function() }) } };
    expect(() => defineChannel({ toClient: z.int(), toServer: z.int(), requests })).toThrow(
      'requests.get.output.f',
    );
  });

  it('says so when given something that is no schema', () => {
    // @ts-expect-error -- toServer is not a schema
    expect(() => defineChannel({ toServer: {} })).toThrow('toServer is no zod 4 schema');
  });
});

it('types what a sender passes as the input, with codecs decoded', () => {
  const schema = z.object({
    list: z.array(isoDate).optional(),
    n: doubled,
    d: z.int().default(0),
    tree: Tree.optional(),
  });
  type Sent = Sendable<typeof schema>;
  expectTypeOf({ list: [at], n: 1 }).toExtend<Sent>();
  expectTypeOf({ n: 1, tree: { at, children: [] } }).toExtend<Sent>();
  expectTypeOf({ list: [1], n: 1 }).not.toExtend<Sent>();
  expectTypeOf({ list: [at] }).not.toExtend<Sent>();
  expect(new Codec(schema, 'm').encode({ list: [at], n: 1 }).value).toEqual({
    list: [at],
    n: 2,
    d: 0,
  });
});

describe('what JSON would change', () => {
  it.each([z.unknown(), z.any(), z.void(), z.undefined(), z.union([z.string(), z.undefined()])])(
    'a required field that is undefined arrives (%#)',
    (a) => {
      // Zod 4.1 takes some of these for optional, and an optional field that is undefined is left out.
      const received = a._zod.optin ? {} : { a: undefined };
      expect(cross(z.object({ a }), { a: undefined })).toStrictEqual(received);
    },
  );

  it.each<[string, z.core.$ZodType, unknown, unknown]>([
    [
      'a coerced date',
      z.object({ n: z.coerce.number(), at: z.date() }),
      { n: at, at },
      { n: +at, at },
    ],
    ['a date beside a record', z.union([z.record(z.string(), z.int()), z.date()]), at, at],
    [
      'null in an intersection',
      z.object({ a: z.null() }).and(z.object({ at: z.date() })),
      { a: null, at },
      { a: null, at },
    ],
  ])('%s arrives', (_name, schema, sent, received) =>
    expect(cross(schema, sent)).toStrictEqual(received),
  );

  it.each<[z.core.$ZodType, unknown]>([
    [z.union([z.object({ v: z.bigint() }), z.object({ v: z.string() })]), { v: '007' }],
    [z.union([z.array(z.string()), z.array(z.date())]), [at]],
    [z.union([z.array(z.bigint()), z.array(z.number())]), [1]],
  ])('a value that would arrive as another member of its union is refused (%#)', (schema, sent) => {
    expect(() => cross(schema, sent)).toThrow('look alike');
  });

  it('a Map is no record, and an object that is coerced to text keeps its fields', () => {
    const record = z.object({ at: z.date(), r: z.record(z.string(), z.int()) });
    expect(() => cross(record, { at, r: new Map([['a', 1]]) })).toThrow('r: ');
    const text = new Codec(z.object({ at: z.date(), s: z.coerce.string() }), 'm');
    expect(text.encode({ at, s: { secret: 'hunter2' } }).json).not.toContain('hunter2');
  });

  it.each([
    ['2024-02-29', '2024-02-29T00:00:00.000Z'],
    ['2024-01-01T02:00:00.123456+02:00', '2024-01-01T00:00:00.123Z'],
    ['2024-01-01 00:00:00+00:00', '2024-01-01T00:00:00.000Z'],
    ['+012345-01-01T00:00:00.000Z', '+012345-01-01T00:00:00.000Z'],
  ])('the date %s is read', (text, iso) => {
    expect(new Codec(z.date(), 'm').decode(text, true).toISOString()).toBe(iso);
  });

  it.each(['2024-02-31', '2024-01-01 junk', '2024-01-01T12:00:00', '1'])(
    'the date %s is refused',
    (text) => {
      expect(() => new Codec(z.date(), 'm').decode(text, true)).toThrow('expected date');
    },
  );

  it('a union stops at the first member that fits', () => {
    const check = vi.fn(() => true);
    cross(
      z.union([
        z.object({ at: z.date() }),
        z.object({ at: z.union([z.date().refine(check), z.int()]) }),
      ]),
      { at },
    );
    expect(check).not.toHaveBeenCalled();
  });
});

describe('a value arrives as zod parses it', () => {
  const text = z.coerce.string();
  const result = z.union([z.object({ value: z.unknown() }), z.object({ error: z.string() })]);
  const renamed = (value: unknown) => ({ n: (value as { old: number }).old });

  it.each<[string, z.ZodType, unknown]>([
    ['an absent coerced field', z.object({ at: z.date(), s: text.optional() }), { at }],
    ['an absent coerced message', z.coerce.date().optional(), undefined],
    ['an undefined coerced item', z.array(text.optional()), [undefined, 1]],
    ['a null beside coercion', z.object({ at: z.date(), s: text.nullable() }), { at, s: null }],
    ['a coerced value that is overwritten', text.overwrite((s) => `${s}!`), 1],
    ['an undefined field in a member of a union', result, { value: undefined }],
    ['a later member of a union', result, { error: 'disk full' }],
    ['a default that fails its own check', z.object({ s: z.string().min(1).default('') }), {}],
    [
      'a default with defaults inside',
      z.object({ o: z.object({ n: z.int().default(1) }).default({} as never) }),
      {},
    ],
    [
      'a caught value that may be absent',
      z.object({ at: z.date().optional().catch(at) }),
      { at: 1 },
    ],
    ['a caught value that fails its own check', z.array(z.string().min(1).catch('')), [{}, null]],
    [
      'a caught value that depends on the input',
      z.object({ at: z.date(), s: z.string().catch(({ input }) => typeof input) }),
      { at, s: {} },
    ],
    [
      'a value that is preprocessed before it is caught',
      z.preprocess(Number, z.number().catch(0)),
      '5',
    ],
    ['a literal undefined in a list', z.array(z.literal([undefined, 1])), [undefined, 1]],
    [
      'a loose side of an intersection',
      z.looseObject({}).and(z.object({ at: z.date(), n: z.bigint() })),
      { at, n: 1n },
    ],
  ])('%s', (_name, schema, sent) => {
    expect(cross(schema, sent)).toEqual(schema.parse(sent));
  });

  it.each<[string, z.ZodType, unknown]>([
    ['undefined, in a list that takes null too', z.array(z.string().nullish()), [undefined]],
    ['undefined, as a message that may be null', z.string().nullish(), undefined],
    ['an infinite literal', z.literal([Infinity, 1]).nullable(), Infinity],
    ['a bigint that the schema leaves open', z.unknown(), { n: 1n }],
    [
      'an undefined entry whose default the receiver makes',
      z.record(z.string(), doubled.default(1)),
      { a: undefined },
    ],
    [
      'a field that z.preprocess renames',
      z.preprocess(renamed, z.object({ n: z.int().optional() })),
      { old: 1 },
    ],
    [
      'a stripped value that fits an earlier member',
      z.union([z.strictObject({ n: z.int().default(1) }), z.object({})]),
      { other: 1 },
    ],
  ])('or is refused: %s', (_name, schema, sent) => {
    expect(schema.safeParse(sent).success).toBe(true);
    expect(() => new Codec(schema, 'm').encode(sent)).toThrow('would arrive changed');
  });

  it("follows JSON's rules where the schema leaves it open, for the sender too", () => {
    const codec = new Codec(z.object({ data: z.unknown() }), 'm');
    const { json, value } = codec.encode({ data: [at, undefined] });
    expect(value).toEqual({ data: [at.toISOString(), null] });
    expect(JSON.parse(json)).toEqual(value);
    expect(cross(z.any(), undefined)).toBe(null);
  });

  it('with the same made-up default for every receiver', () => {
    let count = 0;
    const codec = new Codec(z.object({ at: z.date(), id: z.int().default(() => ++count) }), 'm');
    const { json, value } = codec.encode({ at });
    expect([1, 2].map(() => codec.decode(JSON.parse(json), true))).toEqual([value, value]);
  });

  it('though its transform gives another output each time', () => {
    let count = 0;
    const stamped = z.object({ at: z.date(), s: z.string().optional() }).transform(() => ++count);
    expect(cross(z.union([z.string().length(1), stamped]), { at, s: undefined })).toBe(count);
  });

  it('though the application has given bigints a toJSON', () => {
    Object.defineProperty(BigInt.prototype, 'toJSON', { value: () => 0, configurable: true });
    onTestFinished(() => void Reflect.deleteProperty(BigInt.prototype, 'toJSON'));
    expect(cross(z.array(z.bigint()), [5n])).toEqual([5n]);
  });

  it('in a schema that holds itself, with its defaults filled in by the sender', () => {
    const Node: z.ZodType = z.object({
      at: z.date(),
      children: z.array(z.lazy(() => Node)).default([]),
    });
    expect(new Codec(Node, 'm').encode({ at }).json).toBe(JSON.stringify({ at, children: [] }));
  });

  const lazyTree = (item: z.ZodType): z.ZodType =>
    z.object({
      item,
      left: z.lazy(() => lazyTree(item)).optional(),
      right: z.lazy(() => lazyTree(item)).optional(),
    });
  const getterTree = (item: z.ZodType): z.ZodType =>
    z.object({
      item,
      get left() {
        return getterTree(item).optional();
      },
    });

  it.each([lazyTree, getterTree])(
    'in a schema that a function makes for each level (%#)',
    (tree) => {
      let sent: object = { item: at };
      for (let level = 0; level < 120; level++) sent = { item: at, left: sent };
      expect(cross(tree(z.date()), sent)).toEqual(sent);
      expect(cross(tree(z.int()), { item: 1, left: { item: 2 } })).toEqual({
        item: 1,
        left: { item: 2 },
      });
      expect(() => new Codec(tree(z.symbol()), 'm')).toThrow('m.item is of type symbol');
    },
  );
});
