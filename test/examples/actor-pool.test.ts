import { expect, test } from 'vitest';
import { runProgram } from '../actor/support.js';

test('five queries share three connections', async () => {
  const lines = await runProgram(new URL('../../examples/actor-pool.ts', import.meta.url));
  expect(lines.sort()).toEqual(['ONE QUEUE FEEDS THREE SOCKETS', ...Array(3).fill('connected')]);
});
