/*
 * A WebSocket message is JSON that holds one frame, or a list of them. Both ends read and join frames
 * here. Which frames there are is in client-frames.ts and server-frames.ts.
 */
import { ActorwireError } from '../core/errors.js';
import { oneLine } from '../core/text.js';

export type Check<T> = (value: unknown) => value is T;
type Shape = Record<string, Check<unknown>>;
type Checked<Fields> = {
  [Key in keyof Fields as undefined extends CheckedBy<Fields[Key]> ? never : Key]: CheckedBy<
    Fields[Key]
  >;
} & {
  [Key in keyof Fields as undefined extends CheckedBy<Fields[Key]> ? Key : never]?: CheckedBy<
    Fields[Key]
  >;
};
type CheckedBy<C> = C extends Check<infer T> ? T : never;

/** The frames that a table of shapes describes. `d`, a payload, is the schema's to check. */
export type FrameOf<Shapes> = {
  [Type in keyof Shapes]: { t: Type; d?: unknown } & Checked<Shapes[Type]>;
}[keyof Shapes];

export const isString = (value: unknown): value is string => typeof value === 'string';
export const isBoolean = (value: unknown): value is boolean => typeof value === 'boolean';
export const isCount = (value: unknown): value is number =>
  Number.isSafeInteger(value) && (value as number) >= 0;

/** Other languages write null for what is absent, so that is allowed, and read as absent. */
export function optional<T>(check: Check<T>): Check<T | undefined> {
  return (value): value is T | undefined => value === undefined || value === null || check(value);
}

export function listOf<T>(check: Check<T>): Check<T[]> {
  return (value): value is T[] => Array.isArray(value) && value.every(check);
}

export function shaped<Fields extends Shape>(shape: Fields): Check<Checked<Fields>> {
  return (value): value is Checked<Fields> =>
    isObject(value) && firstMisfit(shape, value) === undefined;
}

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

/** The frames of one WebSocket message, not yet checked. */
export function framesOf(data: string | ArrayBuffer | Uint8Array): readonly unknown[] {
  const message = parseJson(data);
  return Array.isArray(message) ? message : [message];
}

/** Checks one frame. A type from a later release gives `undefined`; a malformed frame throws. */
export function readFrame<Shapes extends Record<string, Shape>>(
  shapes: Shapes,
  frame: unknown,
): FrameOf<Shapes> | undefined {
  if (!isObject(frame) || !isString(frame.t)) {
    throw new ActorwireError('INVALID', 'A frame has a bad or missing "t".');
  }
  if (!Object.hasOwn(shapes, frame.t)) return undefined;
  const misfit = firstMisfit(shapes[frame.t] as Shape, frame);
  if (misfit === undefined) return frame as FrameOf<Shapes>;
  throw new ActorwireError('INVALID', `A "${frame.t}" frame has a bad or missing "${misfit}".`);
}

/** Joins frames into as few WebSocket messages as keeps each near or under `maxLength` characters. */
export function batchFrames(frames: readonly string[], maxLength: number): string[] {
  const messages = [];
  for (let start = 0, end = 0; start < frames.length; start = end) {
    let length = (frames[end++] as string).length + 2;
    while (end < frames.length && (length += (frames[end] as string).length + 1) <= maxLength)
      end++;
    messages.push(
      end - start === 1 ? (frames[start] as string) : `[${frames.slice(start, end).join()}]`,
    );
  }
  return messages;
}

/** Whether a text takes more than `limit` bytes in UTF-8. */
export function isLargerThan(text: string, limit: number): boolean {
  // A character takes at most three bytes, so most texts need not be measured.
  if (text.length * 3 <= limit) return false;
  let bytes = text.length;
  for (let i = 0; i < text.length; i++) {
    const unit = text.charCodeAt(i);
    // Each half of a surrogate pair takes two bytes. JSON escapes a half that stands alone.
    if (unit > 0x7f) bytes += unit < 0x800 || (unit >= 0xd800 && unit < 0xe000) ? 1 : 2;
  }
  return bytes > limit;
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null;
}

function firstMisfit(shape: Shape, value: Record<string, unknown>): string | undefined {
  for (const field in shape) {
    const given = value[field];
    if (!shape[field]?.(given)) return field;
    if (given === null) value[field] = undefined;
  }
  return undefined;
}
