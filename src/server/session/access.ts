import type { IncomingMessage } from 'node:http';
import { inspect } from 'node:util';
import { ActorwireError, failure } from '../../core/errors.js';
import { exposed } from '../../core/exposure.js';
import { oneLine } from '../../core/text.js';
import type { StatusWsOptions } from '../options.js';

/** Someone was let in. */
export interface Grant {
  readonly identity: unknown;
  /** Equal for identities that count as the same. */
  readonly key: string;
  /** As `Date.now()` counts. */
  readonly expiresAt: number;
}

/** Someone was not let in. */
export class Denial {
  /** The check itself is struggling, so the client should try again. */
  readonly isTemporary: boolean;
  /** What the client is told. */
  readonly reason: string;
  /** What the application is told. */
  readonly error: ActorwireError;

  constructor(cause?: unknown, reason = 'Access was denied.') {
    const code = cause instanceof ActorwireError ? cause.code : '';
    this.isTemporary = ['TIMEOUT', 'OVERLOADED', 'MAILBOX_FULL', 'UNAVAILABLE'].includes(code);
    this.reason = exposed(cause)?.message ?? (this.isTemporary ? 'Try again later.' : reason);
    const message = `authenticate refused a client, which was told: ${oneLine(this.reason)}`;
    this.error = failure(this.isTemporary ? code : 'UNAUTHORIZED', message, cause);
  }
}

export type Authenticator = (
  request: IncomingMessage,
  token: string | undefined,
) => Promise<Grant | Denial>;

const ANONYMOUS: Grant = { identity: undefined, key: '', expiresAt: Infinity };

export function authenticator({
  authenticate,
  identityKey = describe,
}: StatusWsOptions): Authenticator {
  return async (request, token) => {
    if (!authenticate) return ANONYMOUS;
    let expiresAt = Infinity;
    const expireAt = (time: number | Date): void => void (expiresAt = Number(time));
    try {
      const identity = await authenticate({ request, token, expireAt });
      if (identity === undefined || identity === null || identity === false) return new Denial();
      // Written so that a time of NaN denies too.
      if (!(expiresAt > Date.now())) return new Denial(undefined, 'The token has expired.');
      return { identity, key: identityKey(identity), expiresAt };
    } catch (cause) {
      return new Denial(cause);
    }
  };
}

// Unlike JSON, this tells maps, sets and bigints apart, and ignores the order of fields.
function describe(identity: unknown): string {
  if (showsNothing(identity)) {
    throw new ActorwireError(
      'INVALID',
      'An identity with only private fields needs the identityKey option.',
    );
  }
  const whole = { depth: null, maxArrayLength: null, maxStringLength: null };
  return inspect(identity, { ...whole, sorted: true, compact: true, breakLength: Infinity });
}

function showsNothing(identity: unknown): boolean {
  if (typeof identity !== 'object' || identity === null) return false;
  const isInstance = ![null, Object.prototype].includes(Object.getPrototypeOf(identity) as object);
  return isInstance && inspect(identity).endsWith(' {}') && !(Symbol.iterator in identity);
}
