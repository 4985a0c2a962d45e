import type { IncomingMessage } from 'node:http';
import { inspect } from 'node:util';
import { CLOSE_DENIED, CLOSE_EXPIRED, CLOSE_TRY_LATER } from '../../channel/protocol.js';
import { wallTime } from '../../core/env.js';
import { ActorwireError, failure, isTransient } from '../../core/errors.js';
import { exposed } from '../../core/exposure.js';
import { checkOption } from '../../core/options.js';
import { oneLine } from '../../core/text.js';
import type { StatusWsOptions } from '../options.js';
import type { Refusals } from '../stats.js';

/** Someone was let in. */
export interface Grant {
  readonly identity: unknown;
  /** Equal for identities that count as the same. */
  readonly key: string;
  /** As `Date.now()` counts. */
  readonly expiresAt: number;
}

/** How the report of a denial begins. The rest is the application's text, which may quote the token. */
export const AUTHENTICATE_REFUSED = 'authenticate refused a client';

/** Someone was not let in. */
export class Denial {
  /** What the application is told. */
  readonly error: ActorwireError;

  /**
   * @param closeCode - Only `CLOSE_DENIED` is final. After any other the client tries again.
   * @param reason - What the client is told.
   */
  constructor(
    readonly closeCode: number,
    readonly reason: string,
    cause?: unknown,
  ) {
    const message = `${AUTHENTICATE_REFUSED}, which was told: ${oneLine(reason)}`;
    this.error = failure(isTransient(cause) ? cause.code : 'UNAUTHORIZED', message, cause);
  }
}

export type Authenticator = (
  request: IncomingMessage,
  token: string | undefined,
) => Promise<Grant | Denial>;

const ANONYMOUS: Grant = { identity: undefined, key: '', expiresAt: Infinity };
const DENIED = 'Access was denied.';

export function authenticator(
  { authenticate, identityKey = describe }: StatusWsOptions,
  refusals: Pick<Refusals, 'authenticate'>,
): Authenticator {
  const deny = (closeCode: number, reason: string, cause?: unknown): Denial => {
    refusals.authenticate++;
    return new Denial(closeCode, exposed(cause)?.message ?? reason, cause);
  };
  return async (request, token) => {
    if (!authenticate) return ANONYMOUS;
    let expiresAt = Infinity;
    const expireAt = (time: number | Date): void => void (expiresAt = Number(time));
    try {
      const identity = await authenticate({ request, token, expireAt });
      const isNobody = identity === undefined || identity === null || identity === false;
      if (isNobody) return deny(CLOSE_DENIED, DENIED);
      if (Number.isNaN(expiresAt))
        return deny(CLOSE_DENIED, 'A token with no time counts as expired.');
      // The client's clock may be behind, so it is asked for a token again instead of being refused.
      if (expiresAt <= wallTime()) return deny(CLOSE_EXPIRED, 'The token has expired.');
      const key = identityKey(identity);
      checkOption('What identityKey gives', key, typeof key === 'string', 'a string');
      return { identity, key, expiresAt };
    } catch (cause) {
      if (isTransient(cause)) return deny(CLOSE_TRY_LATER, 'Try again later.', cause);
      return deny(CLOSE_DENIED, DENIED, cause);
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
