import { ActorwireError } from 'actorwire';
import { expect, test, vi } from 'vitest';
import * as z from 'zod';
import { failure } from '../../src/core/errors.js';
import { exposed } from '../../src/core/exposure.js';
import { quote } from '../../src/core/text.js';
import { validate } from '../../src/core/validate.js';

test('an error has a name, a code and only the cause that it was given', () => {
  const error = new ActorwireError('MINE', 'Do this.', { cause: 1 });
  expect(error).toBeInstanceOf(Error);
  expect(error).toMatchObject({ name: 'ActorwireError', code: 'MINE', cause: 1, expose: true });
  expect(failure('CLOSED', '')).not.toHaveProperty('cause');
});

test('instanceof joins two copies of the class, and keeps subclasses apart', async () => {
  vi.resetModules();
  const copy = await import('../../src/core/errors.js');
  class Mine extends ActorwireError {}
  expect(copy.ActorwireError).not.toBe(ActorwireError);
  const values = [copy.failure('A', ''), new Mine('A', ''), new Error(), null];
  expect(values.map((value) => value instanceof ActorwireError)).toEqual([
    true,
    true,
    false,
    false,
  ]);
  expect(values.map((value) => value instanceof Mine)).toEqual([false, true, false, false]);
});

test("a client is told an application's errors, and never the library's internals", () => {
  const shown = new ActorwireError('MINE', 'shown', { cause: 'secret' });
  expect(exposed(shown)).toEqual({ code: 'MINE', message: 'shown' });
  expect(exposed(failure('TIMEOUT', 'secret'))).toEqual({
    code: 'TIMEOUT',
    message: expect.not.stringContaining('secret'),
  });
  for (const hidden of [new Error('secret'), failure('CLOSED', ''), failure('toString', '')]) {
    expect(exposed(hidden)).toBeUndefined();
  }
});

test('validate gives the parsed value, or names the field', () => {
  const schema = z.object({ a: z.object({ b: z.number().default(1) }) });
  expect(validate(schema, { a: {} }, 'request', true)).toEqual({ a: { b: 1 } });
  expect(() => validate(schema, { a: { b: '' } }, 'request', true)).toThrow(
    'Invalid request: a.b:',
  );
  const asynchronous = z.string().refine(async () => true);
  expect(() => validate(asynchronous, '', 'request', true)).toThrow('is async');
});

test('a quoted name stays on one short line', () => {
  expect(quote('a\nb')).toBe('"a\\u000ab"');
  expect(quote('x'.repeat(1000))).toHaveLength(203);
});
