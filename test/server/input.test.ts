import { expect, it } from 'vitest';
import * as z from 'zod';
import { Codec } from '../../src/channel/codec.js';
import { inputDecoder } from '../../src/server/input.js';
import { noRefusals } from '../../src/server/stats.js';

const anything = new Codec(z.unknown(), 'toServer');

it('measures depth without following it past the limit', () => {
  const refusals = noRefusals();
  const decode = inputDecoder(2, refusals);
  const deep = JSON.parse('['.repeat(200_000) + ']'.repeat(200_000));
  expect(decode(anything, { a: [1] })).toEqual({ a: [1] });
  expect(() => decode(anything, { a: [{}] })).toThrow('maxDepth of 2');
  expect(() => decode(anything, deep)).toThrow('maxDepth of 2');
  expect(refusals.invalid).toBe(2);
});
