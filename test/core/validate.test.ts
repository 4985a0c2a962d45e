import fc from 'fast-check';
import { describe, expect, inject, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import * as mini from 'zod/mini';
import * as z3 from 'zod/v3';
import { defineChannel, ServiceBuilder } from 'actorwire';
import { defineGame } from 'actorwire/game';
import { fetchHandler } from 'actorwire/http';
import { Codec } from '../../src/channel/codec.js';
import { compile } from '../../src/channel/contract.js';
import { toJson } from '../../src/channel/json-form.js';
import { failFast } from '../../src/core/fail-fast.js';
import { contextFor, validate, validateInput } from '../../src/core/validate.js';
import { cases, outcomeOf } from '../support/arbitrary-schemas.js';

declare module 'vitest' {
  interface ProvidedContext {
    zodMinor?: number;
  }
}

const SIZE = 5000;
const listOf = (item: unknown) => Array.from({ length: SIZE }, () => structuredClone(item));
const recordOf = (item: unknown) => Object.fromEntries(listOf(item).map((v, i) => [`k${i}`, v]));

it('runs on the zod that its project names', () => {
  const { minor } = z.core.version as { minor: number };
  if (inject('zodMinor')) expect(minor).toBe(inject('zodMinor'));
  else expect(minor).toBeGreaterThan(1);
});

describe('a large invalid input', () => {
  const Tree: z.ZodType = z.lazy(() =>
    z.object({ n: z.int().positive(), left: Tree.optional(), right: Tree.optional() }),
  );
  const tree = (depth: number): object | undefined =>
    depth > 0 ? { n: 0, left: tree(depth - 1), right: tree(depth - 1) } : undefined;
  const positives = z.array(z.number().positive());

  it.each<[string, z.core.$ZodType, unknown]>([
    ['wrong types', z.array(z.object({ a: z.string(), b: z.string() })), listOf({})],
    ['failed checks', positives, listOf(0)],
    ['failed refinements', z.array(z.int().refine(Boolean)), listOf(0)],
    ['unknown fields', z.array(z.strictObject({})), listOf({ a: 1 })],
    ['values of a record', z.record(z.string(), z.string()), recordOf(0)],
    ['keys of a record', z.record(z.uuid(), z.int()), recordOf(0)],
    ['a catchall', z.object({}).catchall(z.int().positive()), recordOf(0)],
    ['the rest of a tuple', z.tuple([z.int()], z.int().positive()), listOf(0)],
    ['a set', z.set(z.int().negative()), new Set(listOf(0).keys())],
    ['a map', z.map(z.int(), z.int().positive()), new Map(listOf(0).entries())],
    ['items that are unions', z.array(z.union([z.string(), z.null()])), listOf(0)],
    ['members of a union', z.union([z.array(z.string()), z.array(z.null())]), listOf(0)],
    [
      'a tagged union',
      z.discriminatedUnion('t', [z.object({ t: z.literal(1), positives })]),
      { t: 1, positives: listOf(0) },
    ],
    ['an intersection', z.record(z.string(), z.string()).and(z.object({})), recordOf(0)],
    ['a pipe', z.preprocess((value) => value, positives.default([])), listOf(0)],
    ['a tree', Tree, tree(12)],
    ['zod/mini', mini.array(mini.number().check(mini.positive())), listOf(0)],
  ])('is given up after a few issues: %s', (_name, schema, input) => {
    const customError = vi.fn(() => undefined);
    z.config({ customError });
    onTestFinished(() => void z.config({ customError: undefined }));
    const parses = [
      () => validateInput(schema, input, 'it'),
      () => validate(schema, input, 'it', false),
      () => new Codec(schema, 'it').encode(input),
      () => new Codec(schema, 'it').decode(JSON.parse(toJson(input)), false),
    ];
    for (const parse of parses) {
      customError.mockClear();
      expect(parse).toThrow(
        expect.objectContaining({ code: 'INVALID', issues: expect.any(Array) }),
      );
      expect(customError.mock.calls.length).toBeLessThan(40);
    }
  });

  it.each<[string, (list: z.ZodType) => z.ZodType]>([
    ['a union', (list) => z.union([list, z.date()])],
    ['an intersection', (list) => list.and(z.array(z.any()))],
    ['a catch', (list) => list.catch([])],
    ['a preprocess', (list) => z.preprocess((value) => value, list)],
    [
      'a codec',
      (list) => z.codec(z.string(), list, { decode: (text) => JSON.parse(text), encode: String }),
    ],
  ])('is given up by the trial parses of a sender: %s', (_name, around) => {
    const check = vi.fn(() => false);
    const schema = z.object({ at: z.date(), list: around(z.array(z.int().refine(check))) });
    outcomeOf(() => new Codec(schema, 'it').encode({ at: new Date(), list: listOf(0) }));
    expect(check.mock.calls.length).toBeGreaterThan(0);
    expect(check.mock.calls.length).toBeLessThan(100);
  });

  it('is given up while its dates are rebuilt, too', () => {
    const check = vi.fn(() => false);
    const item = z.object({ at: z.date().refine(check) });
    const input = listOf({ at: '2026-01-01' });
    const list = z.array(z.union([item, z.null()]));
    for (const schema of [list, list.transform(String), z.union([z.array(item), z.null()])]) {
      expect(() => new Codec(schema, 'it').decode(input, true, contextFor(input))).toThrow(
        'Invalid it',
      );
    }
    expect(check.mock.calls.length).toBeLessThan(150);
  });

  it('is refused with the path of its first issue, however late that comes', () => {
    const input = { list: [...listOf(1), 0] };
    expect(() => validateInput(z.object({ list: positives }), input, 'it')).toThrow(
      `list.${SIZE}: `,
    );
  });

  it('shows no refinement the parts that were skipped', () => {
    const check = vi.fn(() => true);
    const schema = z.object({ list: positives.refine(check) }).refine(check);
    expect(() => validateInput(schema, { list: listOf(0) }, 'it')).toThrow('list.0');
    expect(check).not.toHaveBeenCalled();
  });
});

it('a sender leaves alone a cycle, bytes and a getter that its schema strips', () => {
  const message = {
    n: 1,
    bytes: new Uint8Array(SIZE),
    get broken() {
      throw new Error('not loaded');
    },
  };
  const cyclic = { n: 1, self: {} };
  cyclic.self = cyclic;
  const codec = new Codec(z.object({ n: z.int() }), 'it');
  expect([codec.encode(message).json, codec.encode(cyclic).json]).toEqual(['{"n":1}', '{"n":1}']);
});

it('a promise is not taken for a message or a key, and its rejection is logged', async () => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  const failing = () => Promise.reject(new Error('late'));
  const toClient = z.object({ n: z.int().default(0) });
  // @ts-expect-error -- A key is no promise.
  const { message, keyOf } = compile(defineChannel({ toClient, key: failing })).toClient;
  expect(() => message.encode(failing())).toThrow('Invalid toClient: it is a promise.');
  expect(() => keyOf!({})).toThrow('Invalid key: it is a promise.');
  await vi.waitFor(() => expect(log).toHaveBeenCalledTimes(2));
});

it("a lazy promise, such as an ORM's query, is refused too and is not started", () => {
  const then = vi.fn();
  const codec = new Codec(z.object({ n: z.int().default(0) }), 'state');
  expect(() => codec.encode({ then })).toThrow('Invalid state: it is a promise.');
  expect(then).not.toHaveBeenCalled();
});

describe('a large valid input', () => {
  it('meets each refinement once, and each default anew', () => {
    let count = 0;
    const check = vi.fn(() => true);
    const schema = z.array(z.object({ id: z.int().default(() => ++count) }).refine(check));
    const ids = validateInput(schema, listOf({}), 'it').map(({ id }) => id);
    expect(new Set(ids).size).toBe(SIZE);
    expect(check).toHaveBeenCalledTimes(SIZE);
  });

  it.each<[string, z.ZodType, unknown]>([
    ['a later member of a union', z.union([z.array(z.string()), z.array(z.int())]), listOf(1)],
    ['a caught list', z.array(z.array(z.string()).catch([])), [listOf(1), ['a']]],
    ['caught items', z.array(z.string().catch('')), listOf(1)],
    [
      'keys that the other side allows',
      z.record(z.string().max(1), z.int()).and(
        z.record(
          z.string(),
          z.int().transform((n) => n + 0),
        ),
      ),
      recordOf(1),
    ],
  ])('has the outcome that zod gives it: %s', (_name, schema, input) => {
    expect(outcomeOf(() => validateInput(schema, input, 'it'))).toEqual(
      outcomeOf(() => schema.parse(input)),
    );
  });

  it('has the outcome that zod gives it, whatever the schema', () => {
    fc.assert(
      fc.property(cases, ({ schema, inputs }) => {
        const input = inputs.flatMap((value) => Array(12).fill(value));
        const list = z.union([z.array(schema), z.array(schema.catch('caught'))]);
        expect(outcomeOf(() => z.parse(failFast(list), input))).toEqual(
          outcomeOf(() => list.parse(input)),
        );
      }),
      { seed: 1, numRuns: 700 },
    );
  });
});

it('a function that throws while it words an issue gives INVALID', () => {
  const schema = z.string({ error: ({ input }) => input!.toString() });
  expect(() => validate(schema, null, 'it', true)).toThrow(
    expect.objectContaining({ code: 'INVALID', cause: expect.any(TypeError) }),
  );
});

describe.each([
  ['a zod 3 schema', z3.object({ event_name: z3.literal('a') }) as never],
  [
    'a zod 3 field',
    z.object({ event_name: z.literal('a'), list: z3.array(z3.string()) as never }) as never,
  ],
  [
    'a zod 3 item',
    z.object({ event_name: z.literal('a'), list: z.array(z3.string() as never) }) as never,
  ],
  [
    'a zod 3 member of a union',
    z.object({
      event_name: z.literal('a'),
      list: z.union([z.number(), z3.string() as never]),
    }) as never,
  ],
])('%s gets one message', (_name, schema) => {
  const value = { event_name: 'a', list: ['a'] };
  const echo = (builder: { serviceFn(fn: (v: never) => unknown): { call(v: never): unknown } }) =>
    builder.serviceFn((request) => request).call(value as never);
  const http = async (options: object) => {
    const errors: unknown[] = [];
    const handler = fetchHandler(
      { ...options, onError: (error) => void errors.push(error) },
      () => 1,
    );
    const body = JSON.stringify(value);
    const headers = { 'content-type': 'application/json' };
    await handler(
      new Request('http://localhost/?event_name=a&list=a', { method: 'POST', body, headers }),
    );
    throw errors[0];
  };

  it.each(
    Object.entries({
      defineChannel: () => defineChannel({ toClient: schema, toServer: schema }),
      defineGame: () => defineGame({ toClient: [schema], toServer: [] }),
      validateRequest: () => echo(new ServiceBuilder().validateRequest(schema)),
      validateResponse: () => echo(new ServiceBuilder().validateResponse(schema)),
      'an HTTP body': () => http({ body: schema }),
      'an HTTP query': () => http({ query: schema }),
    }),
  )('from %s', async (_where, use) => {
    await expect((async () => use())()).rejects.toMatchObject({
      code: 'INVALID',
      message: expect.stringContaining('is no zod 4 schema. Build it with zod 4.1 or later'),
    });
  });
});
