import { ActorwireError } from '../core/errors.js';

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

/** The frames of one WebSocket message, not yet checked. */
export function framesOf(message: unknown): readonly unknown[] {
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
