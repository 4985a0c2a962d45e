import { failure } from './errors.js';
import { quote, reasonOf } from './text.js';

/** `setTimeout` fires at once when given more than this. */
export const MAX_DELAY = 2 ** 31 - 1;

/** Options with their defaults filled in. `Required` would keep an explicit `undefined`. */
export type Resolved<Options> = { [Name in keyof Options]-?: Exclude<Options[Name], undefined> };

/** Throws `INVALID` unless `holds`. Comparisons are false for NaN, so they refuse it too. */
export function checkOption(name: string, value: unknown, holds: boolean, expected: string): void {
  if (!holds) throw failure('INVALID', `${name} must be ${expected}, but is ${describe(value)}.`);
}

/** A number from the environment is a string, which would look right unless its type is shown. */
function describe(value: unknown): string {
  const isPlain = typeof value === 'number' || value === undefined || value === null;
  return isPlain ? String(value) : `the ${typeof value} ${quote(reasonOf(value))}`;
}

/** A limit on a number of things: a whole number from 1, or `Infinity`. */
export function checkCount(name: string, value: number): number {
  const holds = value === Infinity || (Number.isInteger(value) && value > 0);
  checkOption(name, value, holds, 'a whole number above 0');
  return value;
}

/** A time that a timer can wait for. */
export function checkPeriod(name: string, value: number): number {
  const holds = typeof value === 'number' && value > 0 && value <= MAX_DELAY;
  checkOption(name, value, holds, 'above 0 and under 2^31 ms');
  return value;
}

/** A period, or `Infinity` for no deadline. */
export function checkTimeout(name: string, value: number): number {
  return value === Infinity ? value : checkPeriod(name, value);
}
