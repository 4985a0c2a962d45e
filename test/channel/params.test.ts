import { expect, it } from 'vitest';
import { canonicalParams } from '../../src/channel/params.js';

// Backplanes store these texts, so they must never change.
it.each<[unknown, string]>([
  [undefined, 'undefined'],
  ['a"b', '"a\\"b"'],
  [{ b: [1, null], a: { d: true, c: undefined } }, '{"a":{"d":true},"b":[1,null]}'],
  [7n, '7n'],
  [new Date(0), '("1970-01-01T00:00:00.000Z")'],
  [new Set(['b', 'a']), '<"a","b">'],
  [
    new Map([
      ['b', 1],
      ['a', 2],
    ]),
    '<["a",2],["b",1]>',
  ],
  [new URL('ws://localhost/a'), '("ws://localhost/a")'],
])('%o is %s', (params, text) => {
  expect(canonicalParams(params)).toBe(text);
});

it('refuses an instance whose fields may be private', () => {
  class Tenant {
    #name = 'acme';
    toString = () => this.#name;
  }
  expect(() => canonicalParams({ tenant: new Tenant() })).toThrow('plain data');
});
