import type { $ZodIssue, $ZodType, output, ParseContext } from 'zod/v4/core';
import { Codec } from './codec.js';
import { exactFit, type Fit } from './exact-fit.js';

/** A codec that does not have zod rebuild what arrives just as zod would give it. */
export class QuickCodec<Schema extends $ZodType = $ZodType> extends Codec<Schema> {
  readonly #fits: Fit | undefined;

  constructor(schema: Schema, name: string) {
    super(schema, name);
    this.#fits = exactFit(schema);
  }

  /** @param data - From `JSON.parse`, and no longer the caller's: it may be the result. */
  override decode(
    data: unknown,
    expose: boolean,
    context?: ParseContext<$ZodIssue>,
  ): output<Schema> {
    // A frame may lack its payload, and the tests know only JSON.
    const fits = data !== undefined && this.#fits?.(data);
    return fits ? (data as output<Schema>) : super.decode(data, expose, context);
  }
}
