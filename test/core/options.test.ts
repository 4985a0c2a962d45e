import { expect, test } from 'vitest';
import { checkCount } from '../../src/core/options.js';

test.each([
  [0, '0'],
  [NaN, 'NaN'],
  [null, 'null'],
  ['5', 'the string "5"'],
  ['5\n', 'the string "5\\u000a"'],
  [5n, 'the bigint "5"'],
  [[5], 'the object "5"'],
  [Object.create(null), 'the object "an unreadable value"'],
])('the message for a bad option shows its type (%#)', (value, shown) => {
  expect(() => checkCount('size', value)).toThrow(
    `size must be a whole number above 0, but is ${shown}.`,
  );
});
