/* The `data` of a saved message. It is a stored format, so a field's meaning can never change. */
import { failure } from '../../core/errors.js';
import { randomText } from '../../core/random-text.js';
import { quote, reasonOf } from '../../core/text.js';
import { parseTagged, stringifyTagged } from '../tagged-json.js';

const FORMAT = 1;
/** The most characters of JSON in one message. */
const MAX_SIZE = 256 * 2 ** 10;

export interface Envelope {
  readonly message: string;
  readonly args: readonly unknown[];
  /** The W3C `traceparent` of the span that sent it. */
  readonly trace?: string | undefined;
}

// An id may be the key of an outside effect, so no two processes may ever make the same one.
let messageIdPrefix: string | undefined;
let messageIds = 0;

export function newMessageId(): string {
  return (messageIdPrefix ??= randomText(15)) + (messageIds++).toString(36);
}

/** Throws `INVALID` for an argument that cannot be saved, and `TOO_LARGE` past the limit. */
export function seal({ message, args, trace }: Envelope): string {
  const fields = { format: FORMAT, message, args, ...(trace !== undefined && { trace }) };
  const data = stringifyTagged(fields, `An argument of ${quote(message)}`);
  if (data.length <= MAX_SIZE) return data;
  const problem = `The message ${quote(message)} has ${data.length} characters of JSON`;
  throw failure('TOO_LARGE', `${problem}, and a saved one may have ${MAX_SIZE}.`);
}

/** Throws `INVALID` for what this release cannot read. */
export function unseal(data: string): Envelope {
  try {
    const { format, message, args, trace } = parseTagged(data) as Record<string, unknown>;
    if (format !== FORMAT) {
      throw new Error(`it has format ${JSON.stringify(format)}, and this release reads ${FORMAT}.`);
    }
    if (typeof message !== 'string' || !Array.isArray(args)) {
      throw new Error('it lacks a name or its arguments.');
    }
    return { message, args, trace: typeof trace === 'string' ? trace : undefined };
  } catch (cause) {
    throw failure('INVALID', `A saved message cannot be read: ${reasonOf(cause)}`, cause);
  }
}
