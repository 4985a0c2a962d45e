import { expect, it } from 'vitest';
import * as z from 'zod';
import { contextFor } from '../../src/channel/parse-context.browser.js';

it.each([
  [5000, 1],
  [50, 50],
])('in a page, a list of %i wrong items has %i issues', (length, issues) => {
  const input = Array(length).fill('x');
  expect(z.array(z.int()).safeParse(input, contextFor(input)).error?.issues).toHaveLength(issues);
});
