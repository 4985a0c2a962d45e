/* Turns a request into what a handler is called with. */
import type { $ZodType } from 'zod/v4/core';
import { Codec } from '../channel/codec.js';
import { inputContext } from '../channel/input-context.js';
import { validateInput } from '../core/validate.js';
import { expectsArray } from '../core/zod.js';
import { readJson } from './body.js';
import type { FetchHandlerOptions, HttpInput } from './options.js';

/** Parses the parts that have a schema. The body comes last, so a bad header costs no upload. */
export function inputReader<Options extends FetchHandlerOptions>(
  options: Options,
  maxBodyBytes: number,
): (request: Request, pathParams: unknown) => Promise<HttpInput<Options>> {
  const parseBody = options.body && bodyParser(options.body);
  return async (request, pathParams) => {
    const { params, query, headers, state } = options;
    return {
      request,
      state,
      params: params && validateInput(params, { ...(pathParams as object) }, 'path parameters'),
      query: query && validateInput(query, readQuery(request.url, query), 'query'),
      headers: headers && validateInput(headers, Object.fromEntries(request.headers), 'headers'),
      body: parseBody && parseBody(await readJson(request, maxBodyBytes)),
    } as HttpInput<Options>;
  };
}

/** Reads a body in the channel's JSON form, or else as the plain JSON that it is. */
function bodyParser(schema: $ZodType): (json: unknown) => unknown {
  const parsePlain = (json: unknown): unknown => validateInput(schema, json, 'body');
  let codec: Codec | null | undefined;
  return (json) => {
    // The codec is built late, since a lazy schema may name one that is defined after the handler.
    if (codec === undefined) codec = codecOf(schema);
    if (!codec) return parsePlain(json);
    try {
      return codec.decode(json, true, inputContext(json));
    } catch (error) {
      // A `z.preprocess` that builds its own date or set expects the JSON as it was sent.
      try {
        return parsePlain(json);
      } catch {
        throw error;
      }
    }
  };
}

/** A channel refuses a schema that it could not write, such as `z.custom`, but a body is only read. */
function codecOf(schema: $ZodType): Codec | null {
  try {
    return new Codec(schema, 'body');
  } catch {
    return null;
  }
}

/** The query as an object. A name gives an array if it is repeated, or if the schema expects one. */
function readQuery(url: string, schema: $ZodType): Record<string, string | string[]> {
  const lists = new Map<string, string[]>();
  for (const [name, value] of new URL(url).searchParams) {
    const list = lists.get(name);
    if (list) list.push(value);
    else lists.set(name, [value]);
  }
  const firsts = Object.fromEntries([...lists].map(([name, list]) => [name, list[0]]));
  return Object.fromEntries(
    [...lists].map(([name, list]) => [
      name,
      list.length > 1 || expectsArray(schema, name, firsts) ? list : list[0]!,
    ]),
  );
}
