import type { IncomingMessage } from 'node:http';
import { failure, type ActorwireError } from '../core/errors.js';
import { quote } from '../core/text.js';
import type { ListenOptions } from './listen-options.js';

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

/** Why a page may not connect, if it may not. Programs send no origin, and are let in. */
export function originRefusal(
  { headers }: IncomingMessage,
  origins: ListenOptions['origins'],
): ActorwireError | undefined {
  const origin = headers.origin ?? headers['sec-websocket-origin']?.toString();
  if (origin === undefined) return undefined;
  let cause;
  try {
    if (typeof origins === 'function' ? origins(origin) === true : origins?.includes(origin))
      return;
    if (!origins && isSameHost(origin, headers.host)) return;
  } catch (error) {
    cause = error;
  }
  const message = `The "origins" option does not allow a page from ${quote(origin)}.`;
  return failure('UNAUTHORIZED', message, cause);
}

// The port is left out, since a page and its socket are often served from two.
function isSameHost(origin: string, host = ''): boolean {
  if (!URL.canParse(origin) || !URL.canParse(`http://${host}`)) return false;
  const page = new URL(origin).hostname;
  const socket = new URL(`http://${host}`).hostname;
  return page === socket || (LOOPBACK.test(page) && LOOPBACK.test(socket));
}
