import type { $ZodType, input, output } from 'zod/v4/core';
import { validate, validateInput } from '../../core/validate.js';
import type { RequestLayer, ResponseLayer } from '../layer.js';
import { mapRequestLayer } from './map-request.js';
import { mapResponseLayer } from './map-response.js';

/** Parses each request, or fails the call with an `INVALID` whose issues a client may see. */
export function validateRequestLayer<Schema extends $ZodType>(
  schema: Schema,
): RequestLayer<input<Schema>, output<Schema>> {
  return mapRequestLayer((request) => validateInput(schema, request, 'request'));
}

/** Parses each value of a reply, or fails the call with an `INVALID` that no client sees. */
export function validateResponseLayer<Schema extends $ZodType>(
  schema: Schema,
): ResponseLayer<unknown, output<Schema>> {
  return mapResponseLayer((response) => validate(schema, response, 'response', false));
}
