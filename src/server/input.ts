import type { MessageCodec } from '../channel/contract.js';
import { inputContext } from '../channel/input-context.js';
import { ActorwireError } from '../core/errors.js';
import { asInvalid } from '../core/validate.js';
import type { Refusals } from './stats.js';

/** Validates a command, a request's input or a stream's params. Throws an `INVALID` that the client may see. */
export type DecodeInput = (codec: MessageCodec, data: unknown) => unknown;

export function inputDecoder(maxDepth: number, refusals: Refusals): DecodeInput {
  return (codec, data) => {
    try {
      const parse = (): unknown => codec.decode(data, true, inputContext(data));
      // Whatever a schema throws must become a refusal, or the sender would take it for accepted.
      if (!isDeeperThan(data, maxDepth)) return asInvalid('input', parse);
      const message = `The message nests deeper than the maxDepth of ${maxDepth}.`;
      throw new ActorwireError('INVALID', message);
    } catch (error) {
      refusals.invalid++;
      throw error;
    }
  };
}

/** Whether arrays and objects nest more than `depth` deep in a parsed value. */
function isDeeperThan(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (depth === 0) return true;
  for (const part of Array.isArray(value) ? value : Object.values(value)) {
    if (isDeeperThan(part, depth - 1)) return true;
  }
  return false;
}
