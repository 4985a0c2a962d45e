import fc from 'fast-check';
import { expect, it } from 'vitest';
import { applyChange, changeBetween, copyJson } from '../../src/channel/change.js';
import { spliceBetween } from '../../src/channel/list-change.js';

const name = fc.constantFrom('a', 'b', 'c', '0', '7', '', 'length', 'constructor', '__proto__');
// Few names and scalars, so that two values often have parts in common.
const { json } = fc.letrec<{ json: string }>((tie) => ({
  json: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom('1', '2', 'null', 'true', '"a"', '""'),
    fc.array(tie('json'), { maxLength: 3 }).map((items) => `[${items.join()}]`),
    fc
      .array(fc.tuple(name, tie('json')), { maxLength: 4 })
      .map((fields) => `{${fields.map(([key, value]) => `"${key}":${value}`).join()}}`),
  ),
}));

it('applying a change always gives the new value, with its fields in order', () => {
  let edits = 0;
  const property = fc.property(fc.oneof(json, fc.json()), fc.oneof(json, fc.json()), (a, b) => {
    const change = JSON.parse(JSON.stringify(changeBetween(JSON.parse(a), JSON.parse(b))));
    if (change?.constructor === Object) edits++;
    const applied = copyJson(applyChange(JSON.parse(a), change));
    return JSON.stringify(applied) === JSON.stringify(JSON.parse(b));
  });
  fc.assert(property, { seed: 15, numRuns: 20_000 });
  expect(edits).toBeGreaterThan(1000);
  expect(Object.keys(Object.prototype)).toEqual([]);
});

it.each([
  [{ a: 1, b: { c: 1, d: 2 } }, { a: 1, b: { c: 1, d: null } }, { b: { d: null } }],
  [
    { a: 1, b: 2 },
    { a: 1, c: [3] },
    { b: [], c: [[3]] },
  ],
  [[1, 2], [1, 3, 4], { 1: 3, 2: 4 }],
  [[1, 2], [1], [[1]]],
  [{ a: 1, b: 2 }, { b: 2, a: 1 }, [{ b: 2, a: 1 }]],
  [{ a: [1] }, { a: [1] }, {}],
])('from %j to %j is %j', (before, after, change) => {
  expect(changeBetween(before, after)).toEqual(change);
});

it('applying a splice always gives the new list, and shares no row between two places', () => {
  const list = fc.array(json, { maxLength: 8 }).map((rows) => `[${rows.join()}]`);
  const property = fc.property(list, list, (a, b) => {
    const splice = JSON.parse(spliceBetween(JSON.parse(a), JSON.parse(b)));
    const rows = applyChange(JSON.parse(a), splice) as unknown[];
    const objects = rows.filter((row) => typeof row === 'object' && row !== null);
    expect(new Set(objects).size).toBe(objects.length);
    expect(JSON.stringify(rows)).toBe(JSON.stringify(JSON.parse(b)));
  });
  fc.assert(property, { seed: 16, numRuns: 5000 });
});

it('a splice has runs of old rows, new rows and edits', () => {
  const [a, b, c] = ['a', 'b', 'c'].map((id) => ({ id, note: 'a note of some length', n: 0 }));
  const spliceTo = (...rows: unknown[]) => JSON.parse(spliceBetween([a, b, c], rows));
  expect(spliceTo(1, a, b, c)).toEqual(['splice', [1], [0, 3]]);
  expect(spliceTo(c, a, b)).toEqual(['splice', [2, 1], [0, 2]]);
  expect(spliceTo(a, { ...b, n: 1 })).toEqual(['splice', [0, 1], { 1: { n: 1 } }]);
  expect(spliceTo()).toEqual([[]]);
});
