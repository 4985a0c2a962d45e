import { expect, test } from 'vitest';
import { runProgram } from '../actor/support.js';

const example = new URL('../../examples/actor-pool.ts', import.meta.url);

test.each([
  ['an idle process', () => runProgram(example)],
  ['a busy one', () => runProgram(new URL('as-if-busy.js', import.meta.url), example.href)],
])('five queries share three connections in %s', async (_, run) => {
  const lines = await run();
  expect(lines.sort()).toEqual(['ONE QUEUE FEEDS THREE SOCKETS', ...Array(3).fill('connected')]);
});
