/*
 * Cloning an error keeps only its message, and its class if that is built in. This keeps its name,
 * its cause, the errors of an AggregateError, and its own fields, such as `code` and `data`.
 */
import { ActorwireError } from '../../core/errors.js';
import { reasonOf } from '../../core/text.js';
import { canClone } from './values.js';

const MAX_DEPTH = 8;
const BUILT_IN = [TypeError, RangeError, SyntaxError, ReferenceError, URIError, EvalError];

export type PackedError =
  | { readonly thrown: unknown }
  | {
      readonly isOurs: boolean;
      readonly name: string;
      readonly message: string;
      readonly stack: string | undefined;
      readonly fields: readonly (readonly [string, unknown])[];
      readonly cause: PackedError | undefined;
      /** Only an AggregateError has these. */
      readonly errors?: readonly PackedError[] | undefined;
    };

/**
 * The result can always be cloned: what cannot is left out.
 * @param outer - The errors that hold this one as a cause or in their `errors`.
 */
export function packError(error: unknown, outer: readonly unknown[] = []): PackedError {
  try {
    return pack(error, outer);
  } catch {
    // Any of its properties may be a getter that throws.
    return pack(new Error(reasonOf(error)), outer);
  }
}

function pack(error: unknown, outer: readonly unknown[]): PackedError {
  if (!(error instanceof Error)) {
    return { thrown: canClone(error) ? error : Object.prototype.toString.call(error) };
  }
  const path = [...outer, error];
  const packAll = (inner: readonly unknown[]): PackedError[] =>
    inner
      .filter((each) => outer.length < MAX_DEPTH && !path.includes(each))
      .map((each) => packError(each, path));
  return {
    isOurs: error instanceof ActorwireError,
    name: String(error.name),
    message: typeof error.message === 'string' ? error.message : reasonOf(error),
    stack: typeof error.stack === 'string' ? error.stack : undefined,
    // `code` may be a getter of the class, as that of a DOMException is.
    fields: [...new Set([...Object.keys(error), 'code'])]
      .map((key) => [key, Reflect.get(error, key) as unknown] as const)
      .filter(([key, value]) => key !== 'cause' && value !== undefined && canClone(value)),
    cause: error.cause === undefined ? undefined : packAll([error.cause])[0],
    errors: error instanceof AggregateError ? packAll(error.errors) : undefined,
  };
}

export function unpackError(packed: PackedError): unknown {
  if ('thrown' in packed) return packed.thrown;
  const { name, message, stack, fields, cause, errors } = packed;
  const options = cause && { cause: unpackError(cause) };
  const error: Error = packed.isOurs
    ? new ActorwireError('FAILED', message, options)
    : errors
      ? new AggregateError(errors.map(unpackError), message, options)
      : new (BUILT_IN.find((type) => type.name === name) ?? Error)(message, options);
  if (error.name !== name) error.name = name;
  if (stack) error.stack = stack;
  for (const [key, value] of fields) {
    Object.defineProperty(error, key, { value, enumerable: true, writable: true });
  }
  return error;
}
