import {
  CLOSE_DENIED,
  CLOSE_DISMISSED,
  CLOSE_PROTOCOL,
  CLOSE_TOO_LARGE,
} from '../channel/protocol.js';
import type { WireError } from '../channel/server-frames.js';
import { ActorwireError, failure, type ActorwireErrorOptions } from '../core/errors.js';
import { oneLine } from '../core/text.js';
import type { LinkProfile } from './link.js';

const CLOSE_POLICY = 1008;
const CODE_BY_CLOSE: Partial<Record<number, string>> = {
  [CLOSE_POLICY]: 'UNAUTHORIZED',
  [CLOSE_TOO_LARGE]: 'TOO_LARGE',
  [CLOSE_DENIED]: 'UNAUTHORIZED',
  [CLOSE_PROTOCOL]: 'PROTOCOL',
  [CLOSE_DISMISSED]: 'CLOSED',
};

const ADVICE_BY_ERROR: Partial<Record<string, string>> = {
  SyntaxError: 'The URL must be ws:// or wss://.',
  SecurityError: 'An https page needs a wss:// URL.',
};

export const PLAIN_HINT = " If it is not a StatusWs, try protocol: 'plain'.";

export function foreignServer(): ActorwireError {
  return failure('PROTOCOL', "The server does not speak actorwire.v1. Try protocol: 'plain'.");
}

/** Why no socket could be made, from what its constructor threw. */
export function dialError(cause: unknown): ActorwireError {
  const advice = ADVICE_BY_ERROR[(cause as Error | undefined)?.name ?? ''] ?? String(cause);
  return failure('INVALID', `No socket could be opened. ${advice}`, cause);
}

/** Why a socket closed. Only `ws` gives a `detail`; browsers hide it. */
export function closeError(
  code: number,
  reason: string,
  detail: string,
  { hint = '', isPlain }: LinkProfile,
): ActorwireError {
  if (detail.includes('subprotocol')) return foreignServer();
  // A StatusWs refuses other clients by a close frame, so their 401 or 403 comes from a proxy.
  const isDenied = isPlain && /response: 40[13]/.test(detail);
  return failure(
    isDenied ? 'UNAUTHORIZED' : (CODE_BY_CLOSE[code] ?? 'UNAVAILABLE'),
    oneLine(`The connection closed: ${reason || detail} (${code})`) +
      (detail || !hint ? '' : `.${hint}`),
  );
}

/** The error is not exposed, so that a handler which calls another server passes on none of its errors. */
export function remoteError({ code, message, issues, data }: WireError): ActorwireError {
  const details = { issues, data, expose: false } as ActorwireErrorOptions;
  return new ActorwireError(code, message, details);
}

export function outcomeUnknown(cause?: unknown): ActorwireError {
  const message = 'The server may have run this. Check before you send it again.';
  return failure('OUTCOME_UNKNOWN', message, cause);
}
