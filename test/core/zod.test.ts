import { describe, expect, it } from 'vitest';
import * as z from 'zod';
import { expectsArray } from '../../src/core/zod.js';

describe('expectsArray', () => {
  const list = z.array(z.string());
  const lists = z.object({ tag: list });
  const texts = z.object({ tag: z.string() });
  const tagged = z.discriminatedUnion('kind', [
    lists.extend({ kind: z.literal('many') }),
    texts.extend({ kind: z.literal('one') }),
  ]);

  it.each(
    Object.entries({
      'an object': lists,
      'an object to preprocess': z.preprocess((query) => query, lists),
      'a wrapped object': lists.readonly().transform(({ tag }) => tag),
      'a lazy object': z.lazy(() => lists),
      'an intersection': z.strictObject({}).and(lists),
      'a union': z.union([z.object({ id: z.string() }), lists]),
      'the member with the tag': tagged,
      'a record': z.record(z.string(), list),
      'a catchall': z.object({}).catchall(list),
      'a wrapped field': z.object({ tag: z.lazy(() => list.default([])).nullable() }),
      'a tuple': z.object({ tag: z.tuple([z.string()]) }),
      'a union with another word': z.object({ tag: z.union([z.literal('all'), list]) }),
    }),
  )('finds the array in %s', (_, schema) => {
    expect(expectsArray(schema, 'tag', { tag: 'a', kind: 'many' })).toBe(true);
  });

  it.each(
    Object.entries({
      'a text': texts,
      'a missing field': z.object({}),
      'the member with the tag': tagged,
      'a text or a list': z.object({ tag: z.union([list, z.string()]) }),
      'the word itself or a list': z.object({ tag: z.union([z.literal('a'), list]) }),
      'a text to preprocess': z.object({ tag: z.preprocess((v) => String(v).split(','), list) }),
      'a record of other keys': z.record(z.enum(['id']), list),
    }),
  )('leaves a text alone for %s', (_, schema) => {
    expect(expectsArray(schema, 'tag', { tag: 'a', kind: 'one' })).toBe(false);
  });
});
