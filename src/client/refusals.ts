import { CLOSE_DENIED, CLOSE_DISMISSED, CLOSE_PROTOCOL } from '../channel/protocol.js';
import type { WireError } from '../channel/server-frames.js';
import { ActorwireError, failure, type ActorwireErrorOptions } from '../core/errors.js';
import { oneLine } from '../core/text.js';

const CLOSE_POLICY = 1008;
const FINAL_CLOSES: Partial<Record<number, string>> = {
  [CLOSE_POLICY]: 'UNAUTHORIZED',
  [CLOSE_DENIED]: 'UNAUTHORIZED',
  [CLOSE_PROTOCOL]: 'PROTOCOL',
  [CLOSE_DISMISSED]: 'CLOSED',
};

export function foreignServer(): ActorwireError {
  return failure(
    'PROTOCOL',
    "The server does not speak actorwire.v1. For any other JSON server, pass protocol: 'plain'.",
  );
}

/** Why a connection ended, if trying again cannot help. Only `ws` gives a `detail`; browsers hide it. */
export function finalRefusal(
  code: number,
  reason: string,
  detail: string,
): ActorwireError | undefined {
  if (detail.includes('subprotocol')) return foreignServer();
  const final = /response: 40[13]/.test(detail) ? 'UNAUTHORIZED' : FINAL_CLOSES[code];
  return final
    ? failure(final, `The server ended the connection: ${oneLine(reason || detail)}`)
    : undefined;
}

/** It is not exposed, so that a handler which calls another server passes on none of its errors. */
export function remoteError({ code, message, issues }: WireError): ActorwireError {
  return new ActorwireError(code, message, { issues, expose: false } as ActorwireErrorOptions);
}
