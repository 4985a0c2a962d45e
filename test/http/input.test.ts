import { of } from 'rxjs';
import { describe, expect, it } from 'vitest';
import * as z from 'zod';
import { fetchHandler } from 'actorwire/http';
import { Codec } from '../../src/channel/codec.js';

const post = (body: string) =>
  new Request('http://localhost/', {
    method: 'POST',
    body,
    headers: { 'content-type': 'application/json' },
  });

async function parsed(body: z.ZodType, json: string) {
  let seen: unknown;
  const response = await fetchHandler({ body }, (input) => void (seen = input.body))(post(json));
  return response.ok ? seen : await response.json();
}

describe("the channel's JSON form", () => {
  const Reading = z.object({
    at: z.date(),
    total: z.bigint(),
    tags: z.set(z.string()),
    peaks: z.map(z.date(), z.set(z.bigint())),
  });
  const reading = {
    at: new Date(5),
    total: 2n ** 70n,
    tags: new Set(['north']),
    peaks: new Map([[new Date(7), new Set([1n])]]),
  };
  const { json } = new Codec(Reading, 'reading').encode(reading);

  it('is read from a body', async () => {
    expect(await parsed(Reading, json)).toEqual(reading);
  });

  it('is written in an answer and in an event', async () => {
    expect(await (await fetchHandler({}, () => reading)(post(''))).text()).toBe(json);
    expect(await (await fetchHandler({}, () => of(reading))(post(''))).text()).toBe(
      `data: ${json}\n\n`,
    );
  });

  it('names the field that is wrong, and no other', async () => {
    expect(await parsed(Reading, json.replace('north', '", 1, "'))).toMatchObject({
      code: 'INVALID',
      issues: [{ path: ['tags'] }],
    });
  });

  it('is read by a lazy schema that is defined after the handler', async () => {
    const handler = fetchHandler({ body: z.lazy(() => Late) }, ({ body }) => body.size);
    const Late = z.set(z.int());
    expect(await (await handler(post('[1,2]'))).json()).toBe(2);
  });

  const iso = '2026-03-04T10:20:30.000Z';
  it.each([
    ['z.custom', z.custom<string>((value) => typeof value === 'string'), iso],
    ['a union of date and string', z.union([z.date(), z.string()]), iso],
    ['a coerced date', z.coerce.date(), new Date(iso)],
    ['a transform', z.string().transform((text) => text.length), iso.length],
    [
      'a preprocess that needs text',
      z.preprocess((text: string) => new Date(text.trim()), z.date()),
      new Date(iso),
    ],
  ])('leaves %s to read the body as it was sent', async (_, schema, value) => {
    expect(await parsed(schema, `"${iso}"`)).toEqual(value);
  });
});

const tags = z.object({ tag: z.array(z.string()) });
it.each([
  ['an intersection', tags.and(z.object({}))],
  [
    'a tagged union',
    z.discriminatedUnion('by', [
      z.object({ by: z.literal('one'), tag: z.string() }),
      tags.extend({ by: z.literal('all') }),
    ]),
  ],
  ['an intersection with a loose object', z.looseObject({}).and(tags)],
  [
    'a union whose other member lacks a field',
    z.object({ id: z.string(), tag: z.string() }).or(tags),
  ],
  ['a record', z.record(z.string(), z.array(z.string()))],
  ['a catchall', z.object({}).catchall(z.array(z.string()))],
  ['a lazy schema', z.lazy(() => tags)],
])('one value of a query is an array in %s', async (_, query) => {
  const handler = fetchHandler({ query }, (input) => input.query);
  expect(await (await handler(new Request('http://localhost/?tag=a&by=all'))).json()).toMatchObject(
    { tag: ['a'] },
  );
});
