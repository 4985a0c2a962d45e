import type { IncomingMessage } from 'node:http';
import { failure, type ActorwireError } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { quote } from '../core/text.js';
import type { ListenOptions } from './listen-options.js';

/** Says why a page may not connect, or gives `undefined` if it may. */
export type OriginCheck = (request: IncomingMessage) => ActorwireError | undefined;

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;
// Browsers send these for sandboxed frames and local files, which have no host.
const HOSTLESS_ORIGINS = ['null', 'file://'];
const SCHEME_AND_HOST = /^(?!wss?:)[a-z][a-z\d+.-]*:\/\/[^\s/\\?#@*,;]+\/?$/i;

/** Builds the check for the `origins` option. Throws `INVALID` if that lists what is no origin. */
export function originCheck(origins: ListenOptions['origins']): OriginCheck {
  const allows = originTest(origins);
  return ({ headers }) => {
    const origin = headers.origin ?? headers['sec-websocket-origin']?.toString();
    // Only browsers send an origin, and only they need to be kept from other sites' sockets.
    if (origin === undefined) {
      // A browser leaves it out of a plain GET, as for an image or a link, and still sends cookies.
      if (headers['sec-fetch-site'] !== 'cross-site') return undefined;
      return failure('UNAUTHORIZED', 'A request from another site must name an allowed origin.');
    }
    let cause;
    try {
      if (allows(origin, headers.host)) return undefined;
    } catch (error) {
      cause = error;
    }
    const message = `The "origins" option does not allow a page from ${quote(origin)}.`;
    return failure('UNAUTHORIZED', message, cause);
  };
}

function originTest(origins: ListenOptions['origins']): (origin: string, host?: string) => boolean {
  if (origins === undefined || origins === null) return isSameHost;
  if (typeof origins === 'function') return (origin) => isApproval(origins(origin));

  // JavaScript callers may pass one string, as it comes from the environment.
  const list: unknown = typeof origins === 'string' ? [origins] : origins;
  checkOption('origins', origins, Array.isArray(list), 'a list of origins or a function');
  const allowed = new Set(
    (list as unknown[]).map((entry) => {
      const origin = typeof entry === 'string' ? normalize(entry.trim()) : undefined;
      const expected = 'an origin such as "https://app.example.com", with no path or wildcard';
      checkOption('Each of origins', entry, origin !== undefined, expected);
      return origin;
    }),
  );
  return (origin) => allowed.has(normalize(origin));
}

function isApproval(answer: unknown): boolean {
  if (!(answer instanceof Promise)) return answer === true;
  // The page is refused either way, and a rejection must not end the process.
  answer.catch(() => {});
  throw failure('INVALID', 'The "origins" function must not be async.');
}

/** Writes an origin as browsers do: in lower case and punycode, with no default port or slash. */
function normalize(text: string): string | undefined {
  if (HOSTLESS_ORIGINS.includes(text)) return text;
  if (!SCHEME_AND_HOST.test(text) || !URL.canParse(text)) return undefined;
  // `URL.origin` is "null" for the schemes of apps and extensions, such as capacitor://localhost.
  const { protocol, host } = new URL(text);
  return `${protocol}//${host.toLowerCase()}`;
}

/** Ports are not compared, since a page and its socket are often served from different ones. */
function isSameHost(origin: string, host = ''): boolean {
  if (!URL.canParse(origin) || !URL.canParse(`http://${host}`)) return false;
  const page = new URL(origin).hostname;
  const socket = new URL(`http://${host}`).hostname;
  return page === socket || (LOOPBACK.test(page) && LOOPBACK.test(socket));
}
