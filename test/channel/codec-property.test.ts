import fc from 'fast-check';
import { expect, it } from 'vitest';
import type * as z from 'zod';
import { QuickCodec } from '../../src/channel/quick-codec.js';
import { cases, outcomeOf } from '../support/arbitrary-schemas.js';

/** Where a schema leaves a value open, only what JSON can hold is promised to arrive unchanged. */
function isJson(value: unknown): boolean {
  if (typeof value !== 'object')
    return /string|boolean/.test(typeof value) || Number.isFinite(value);
  if (value === null) return true;
  if (Array.isArray(value)) return value.every(isJson);
  return (
    value.constructor === Object && Object.values(value).every((v) => v === undefined || isJson(v))
  );
}

function codecFor(schema: z.ZodType) {
  try {
    return new QuickCodec(schema, 'it');
  } catch (error) {
    expect((error as Error).message).toMatch(/is a union of/);
    return undefined;
  }
}

it('a value arrives as zod parses it, or the sender is refused', { timeout: 120_000 }, () => {
  const counts = { arrived: 0, invalid: 0, refused: 0 };
  fc.assert(
    fc.property(cases, ({ schema, source, inputs }) => {
      const codec = codecFor(schema);
      if (!codec) return;
      for (const input of /unknown|loose/.test(source) ? inputs.filter(isJson) : inputs) {
        const wanted = outcomeOf(() => schema.parse(input));
        let sent;
        try {
          sent = codec.encode(input);
        } catch (error) {
          expect(error).toMatchObject({ code: 'INVALID' });
          counts[wanted ? 'refused' : 'invalid']++;
          continue;
        }
        const { json, value } = sent;
        expect(outcomeOf(() => value)).toEqual(wanted);
        expect(outcomeOf(() => codec.decode(JSON.parse(json), false))).toEqual(wanted);
        counts.arrived++;
      }
    }),
    { seed: 1, numRuns: 2500 },
  );
  // A codec that refused everything would hold the property too.
  expect(counts.arrived).toBeGreaterThan(6000);
  expect(counts.invalid).toBeGreaterThan(600);
  expect(counts.refused).toBeLessThan(counts.arrived / 25);
});
