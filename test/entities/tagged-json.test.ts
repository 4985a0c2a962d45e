import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseTagged, stringifyTagged } from '../../src/entities/tagged-json.js';

const copy = (value: unknown) => parseTagged(stringifyTagged(value, 'It'));

test('any data comes back equal', () => {
  const key = fc.oneof(fc.constantFrom('$', 'v', '__proto__', 'toJSON'), fc.string());
  const values = [
    fc.constantFrom('Date', undefined, null, NaN, -Infinity, true),
    fc.integer(),
    fc.string(),
    fc.uint8Array(),
  ];
  const data = fc.anything({
    key,
    values,
    withBigInt: true,
    withDate: true,
    withMap: true,
    withSet: true,
  });
  fc.assert(
    fc.property(data, (value) => void expect(copy(value)).toEqual(value)),
    { seed: 16, numRuns: 500 },
  );
});

test('a Buffer stays one, and an instance of a class becomes its fields', () => {
  const point = new (class {
    x = 1;
  })();
  expect(copy([Buffer.from('ab'), point])).toStrictEqual([Buffer.from('ab'), { x: 1 }]);
});

test.each([
  [() => 1, 'a function'],
  [Symbol(), 'a symbol'],
  [/x/, 'a value of type RegExp'],
  [((list: unknown[]) => (list.push(list), list))([]), 'itself'],
])('%s is refused', (value, what) => {
  expect(() => copy({ value })).toThrow(`It cannot be saved or sent: it holds ${what}`);
});
