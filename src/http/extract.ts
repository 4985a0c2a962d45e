import { validateInput } from '../core/validate.js';
import { readJson } from './body.js';
import type { FetchHandlerOptions, HttpInput } from './options.js';
import { readQuery } from './query.js';

/** Parses the parts that have a schema. The body comes last, so a bad header costs no upload. */
export async function extract<Options extends FetchHandlerOptions>(
  options: Options,
  request: Request,
  pathParams: unknown,
  maxBodyBytes: number,
): Promise<HttpInput<Options>> {
  const { params, query, headers, body, state } = options;
  return {
    request,
    state,
    params: params && validateInput(params, { ...(pathParams as object) }, 'path parameters'),
    query: query && validateInput(query, readQuery(request.url, query), 'query'),
    headers: headers && validateInput(headers, Object.fromEntries(request.headers), 'headers'),
    body: body && validateInput(body, await readJson(request, maxBodyBytes), 'body'),
  } as HttpInput<Options>;
}
