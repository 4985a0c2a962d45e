import type { $ZodType } from 'zod/v4/core';
import type { Channel, RequestSchemas } from '../channel/contract.js';
import { standsAsNull } from '../channel/json-form.js';
import type { StreamSchema, StreamSchemas } from '../channel/stream.js';
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { quote, reasonOf } from '../core/text.js';
import { accepts, definitionOf } from '../core/zod.js';
import { JsonSchemas, type JsonSchema } from './json-schemas.js';

/** What an OpenAPI document says of itself. */
export interface OpenApiInfo {
  /** The name of the API. */
  readonly title: string;
  /** The version of the API. */
  readonly version: string;
}

/** An OpenAPI 3.1 document, as plain JSON. */
export type OpenApiDocument = {
  openapi: string;
  info: { title: string; version: string };
  paths: Record<string, object>;
  components: Record<string, object>;
  security: Record<string, string[]>[];
};

const TEXT = { type: 'string' };
const ISSUE = objectOf({
  code: TEXT,
  path: { type: 'array', items: { type: ['string', 'integer'] } },
  message: TEXT,
});
const ERROR = objectOf({ code: TEXT, message: TEXT }, { issues: { type: 'array', items: ISSUE } });

const FAILURES = {
  400: 'The input is invalid.',
  401: 'The caller was not let in.',
  403: 'The origin of the page, or the stream, is not allowed.',
  413: 'The input is too large.',
  500: 'The server failed to answer.',
  503: 'The server is busy or closing, or the stream is stale.',
  504: 'The server ran out of time.',
};

const IDEMPOTENCY_KEY = {
  name: 'Idempotency-Key',
  in: 'header',
  description: 'The same in each attempt of one request, such as a UUID.',
  schema: { type: 'string', minLength: 1, maxLength: 255 },
};

/**
 * Describes what a server with `http: true` serves of a channel. Throws `INVALID`, naming the request
 * or the stream, if zod cannot give the JSON Schema of one.
 */
export function openApi<
  ToClient extends $ZodType,
  ToServer extends $ZodType,
  Requests extends RequestSchemas,
  Streams extends StreamSchemas,
>(
  channel: Channel<ToClient, ToServer, Requests, Streams>,
  { title, version }: OpenApiInfo,
): OpenApiDocument {
  for (const [name, text] of Object.entries({ title, version })) {
    checkOption(name, text, typeof text === 'string', 'a string');
  }
  const schemas = new JsonSchemas();
  const error = schemas.add('ActorwireError', ERROR);
  const failures = Object.fromEntries(
    Object.entries(FAILURES).map(([status, text]) => [status, jsonBody(text, error)]),
  );
  const paths: Record<string, object> = {};
  const add = (folder: string, name: string, method: string, describe: () => Operation): void => {
    try {
      const operation = describe();
      Object.assign(operation.responses, failures);
      paths[`/${folder}/${encodeURIComponent(name)}`] = {
        [method]: { operationId: `${folder}.${name}`, ...operation },
      };
    } catch (cause) {
      const message = `${quote(`${folder}.${name}`)} has no JSON Schema: ${reasonOf(cause)}`;
      throw failure('INVALID', message, cause);
    }
  };
  for (const [name, request] of Object.entries<RequestSchemas[string]>(channel.requests ?? {})) {
    add('requests', name, 'post', () => requestOperation(name, request, schemas));
  }
  for (const [name, stream] of Object.entries<StreamSchema>(channel.streams ?? {})) {
    add('streams', name, 'get', () => streamOperation(name, stream, schemas));
  }
  // The copy shares nothing with the next document, so its caller may change it.
  return structuredClone({
    openapi: '3.1.0',
    info: { title, version },
    paths,
    components: {
      schemas: Object.fromEntries(schemas.components),
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
    },
    // Only the server knows whether it needs a token.
    security: [{ token: [] }, {}] as OpenApiDocument['security'],
  });
}

interface Operation {
  parameters?: object[];
  requestBody?: object;
  responses: Record<string, object>;
}

function requestOperation(
  name: string,
  { input, output, errors = {}, idempotent }: RequestSchemas[string],
  schemas: JsonSchemas,
): Operation {
  const responses: Operation['responses'] = {};
  if (!/^(void|undefined)$/.test(definitionOf(output).type)) {
    const text = 'The output, or the last value of a streamed answer.';
    responses[200] = jsonBody(text, schemas.describe(output, `${name}.output`));
  }
  if (standsAsNull(output)) responses[204] = { description: 'There is no output.' };
  const oneOf = Object.entries(errors).map(([code, data]) =>
    objectOf({
      code: { type: 'string', const: code },
      message: TEXT,
      data: schemas.item(data, `${name}.${code}`),
    }),
  );
  if (oneOf.length > 0) responses[422] = jsonBody('An error of the contract.', { oneOf });
  // Even a request with no input has a body, since a generated client sends no content type without one.
  const body = jsonBody('The input.', schemas.item(input, `${name}.input`));
  return {
    ...(idempotent && { parameters: [IDEMPOTENCY_KEY] }),
    requestBody: { ...body, required: true },
    responses,
  };
}

function streamOperation(
  name: string,
  { kind, params, message }: StreamSchema,
  schemas: JsonSchemas,
): Operation {
  const value = schemas.item(message, name);
  const all = { type: 'array', items: value };
  const responses: Operation['responses'] =
    kind === 'state' || kind === 'list'
      ? { 200: jsonBody(`The ${kind}.`, value), 204: { description: `There is no ${kind}.` } }
      : { 200: jsonBody(kind === 'states' ? 'The state of each key.' : 'The history.', all) };
  if (!params) return { responses };
  const json = jsonBody('The params, as JSON.', schemas.item(params, `${name}.params`));
  const required = !accepts(params, undefined);
  return { parameters: [{ name: 'params', in: 'query', required, ...json }], responses };
}

function jsonBody(description: string, schema: JsonSchema): object {
  return { description, content: { 'application/json': { schema } } };
}

function objectOf(required: JsonSchema, optional: JsonSchema = {}): JsonSchema {
  const properties = { ...required, ...optional };
  return { type: 'object', properties, required: Object.keys(required) };
}
