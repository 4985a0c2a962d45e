import type { $ZodType, output } from 'zod/v4/core';
import type { Context } from '../core/validate.js';
import { Codec } from './codec.js';
import { exactFit, type Fit } from './exact-fit.js';

/** A codec that passes on what arrives without a copy, where zod would give an equal value. */
export class QuickCodec<Schema extends $ZodType = $ZodType> extends Codec<Schema> {
  readonly #fits: Fit | undefined;

  constructor(schema: Schema, name: string) {
    super(schema, name);
    this.#fits = exactFit(schema);
  }

  /** @param data - From `JSON.parse`, and no longer the caller's: it may be the result. */
  override decode(data: unknown, expose: boolean, context?: Context): output<Schema> {
    // A frame may lack its payload, and a fit judges only what JSON can hold.
    const fits = data !== undefined && this.#fits?.(data);
    return fits ? (data as output<Schema>) : super.decode(data, expose, context);
  }
}
