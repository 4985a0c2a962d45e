import { Ajv2020 } from 'ajv/dist/2020.js';
import fc from 'fast-check';
import { expect, inject, it } from 'vitest';
import * as z from 'zod';
import * as mini from 'zod/mini';
import { Codec } from '../../src/channel/codec.js';
import { JsonSchemas } from '../../src/http/json-schemas.js';
import { cases, outcomeOf } from '../support/arbitrary-schemas.js';

const ajv = new Ajv2020({
  strict: false,
  validateFormats: false,
  meta: false,
  validateSchema: false,
});

function describeJson(schema: z.core.$ZodType) {
  const schemas = new JsonSchemas();
  const json = schemas.item(schema, 'it');
  const components = { schemas: Object.fromEntries(schemas.components) };
  return { json, components: components.schemas, fits: ajv.compile({ ...json, components }) };
}

const DATE = { type: 'string', format: 'date-time' };
const BIGINT = { type: 'string', pattern: '^-?[0-9]+$' };
const orNull = (json: object) => ({ anyOf: [json, { type: 'null' }] });

it.each<[string, z.core.$ZodType, object]>([
  ['a date', z.date().describe('When.'), { ...DATE, description: 'When.' }],
  ['a bigint of zod/mini', mini.bigint(), BIGINT],
  ['a set', z.set(z.date()), { type: 'array', items: DATE }],
  [
    'a map',
    z.map(z.bigint(), z.date()),
    {
      type: 'array',
      items: { type: 'array', prefixItems: [BIGINT, DATE], minItems: 2, maxItems: 2 },
    },
  ],
  ['nothing', z.void(), { type: 'null' }],
  ['a hole in a list', z.array(z.date().optional()), { type: 'array', items: orNull(DATE) }],
  ['a transform', z.string().transform((text) => text.length), { type: 'string' }],
  [
    'a codec',
    z.codec(z.number(), z.date(), { decode: (time) => new Date(time), encode: Number }),
    { type: 'number' },
  ],
  [
    'a default',
    z.set(z.string()).default(new Set(['a'])),
    { type: 'array', items: { type: 'string' }, default: ['a'] },
  ],
  [
    'fields that are frozen or dropped',
    z.object({ a: z.date().readonly(), b: z.undefined() }),
    { type: 'object', properties: { a: DATE, b: { type: 'null' } }, required: ['a'] },
  ],
])('describes the JSON form of %s', (_name, schema, json) => {
  expect(describeJson(schema).json).toEqual(json);
});

it('describes a schema that holds itself, also through a set', () => {
  const Tree = z.object({
    at: z.date(),
    get list() {
      return z.array(Tree);
    },
    get set() {
      return z.set(Tree);
    },
  });
  const leaf = { at: 'now', list: [], set: [] };
  for (const schema of [Tree, z.lazy(() => Tree), z.union([Tree, z.null()])]) {
    const { fits } = describeJson(schema);
    expect(fits({ ...leaf, list: [{ ...leaf, set: [leaf] }] })).toBe(true);
    expect(fits({ ...leaf, list: [{ ...leaf, set: [{ ...leaf, at: 1 }] }] })).toBe(false);
    expect(fits({ ...leaf, set: [{ ...leaf, list: [1] }] })).toBe(false);
  }
});

it('makes one component of a schema that has an id', () => {
  const Stamp = z.object({ at: z.date() }).meta({ id: 'Time/stamp' });
  const { json, components } = describeJson(z.object({ one: Stamp, many: z.set(z.array(Stamp)) }));
  const reference = { $ref: '#/components/schemas/Time_stamp' };
  expect(json).toMatchObject({
    properties: { one: reference, many: { items: { items: reference } } },
  });
  expect(components).toEqual({
    Time_stamp: { type: 'object', properties: { at: DATE }, required: ['at'] },
  });
});

it('accepts whatever a codec sends', () => {
  let [sent, refused] = [0, 0];
  fc.assert(
    fc.property(cases, ({ schema, source, inputs }) => {
      const codec = outcomeOf(() => new Codec(schema, 'it')) && new Codec(schema, 'it');
      // These may leave a value for the receiver to mend, and the document describes mended values.
      if (!codec || /\.(catch|preprocess|default|prefault)/.test(source)) return;
      // Zod 4.1 also coerces a field that is missing.
      if (inject('zodMinor') && source.includes('coerce')) return;
      const { fits } = describeJson(schema);
      for (const input of inputs) {
        const json = outcomeOf(() => codec.encode(input)) && codec.encode(input).json;
        if (!json) continue;
        expect(fits(JSON.parse(json)), json).toBe(true);
        sent++;
      }
      if (!fits([[{ z: 1 }]])) refused++;
    }),
    { seed: 1, numRuns: 1000 },
  );
  expect(sent).toBeGreaterThan(500);
  // A description that accepted everything would hold the property too.
  expect(refused).toBeGreaterThan(150);
});
