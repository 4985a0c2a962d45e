import { expect, test } from 'vitest';
import { runProgram } from '../actor/support.js';

test('a post reaches the others in its room, from a user or from plain code', async () => {
  expect(await runProgram(new URL('../../examples/actor-chat.ts', import.meta.url))).toEqual([
    'Bob hears Ada: Hello!',
    'Ada hears the host: We close at six.',
  ]);
});
