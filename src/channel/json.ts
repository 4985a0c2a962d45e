import { ActorwireError } from '../core/errors.js';
import { oneLine } from '../core/text.js';

let utf8: InstanceType<typeof TextDecoder> | undefined;

/** Reads a text or binary WebSocket message as JSON, with or without a byte-order mark. */
export function parseJson(data: string | ArrayBuffer | Uint8Array): unknown {
  try {
    const text =
      typeof data === 'string'
        ? data
        : (utf8 ??= new TextDecoder('utf-8', { fatal: true })).decode(data);
    return JSON.parse(text.charCodeAt(0) === 0xfeff ? text.slice(1) : text);
  } catch (cause) {
    throw new ActorwireError('INVALID', oneLine(`Not JSON in UTF-8: ${(cause as Error).message}`), {
      cause,
    });
  }
}

/** Whether arrays and objects nest more than `depth` deep in a parsed value. */
export function isDeeperThan(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (depth === 0) return true;
  for (const part of Array.isArray(value) ? value : Object.values(value)) {
    if (isDeeperThan(part, depth - 1)) return true;
  }
  return false;
}
