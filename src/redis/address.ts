import { failure, type ActorwireError } from '../core/errors.js';
import { oneLine } from '../core/text.js';

/** Where Redis is. It keeps the password out of every error. */
export class Address {
  readonly #url: URL;
  readonly #password: string;

  constructor(url: string) {
    try {
      this.#url = new URL(url);
      this.#password = decodeURIComponent(this.#url.password);
      decodeURIComponent(this.#url.username);
      const { protocol, hostname, pathname } = this.#url;
      if (/^rediss?:$/.test(protocol) && hostname && /^(\/\d*)?$/.test(pathname)) return;
    } catch {
      // What was thrown holds the URL.
    }
    throw failure(
      'INVALID',
      'url must be like redis://user:password@host:6379/0 or rediss://…, with the password percent-encoded.',
    );
  }

  get url(): string {
    return this.#url.href;
  }

  /** The node of a Redis Cluster that `error` points to, if it is a redirection. */
  redirectedBy(error: unknown): Address | undefined {
    const [, host, port] = /\bMOVED \d+ (\S*):(\d+)/.exec(String(error)) ?? [];
    if (!port) return undefined;
    const url = new URL(this.#url);
    if (host) url.hostname = host.includes(':') ? `[${host}]` : host;
    url.port = port;
    return new Address(url.href);
  }

  /** Says what went wrong with this Redis, and what to do. */
  explain(cause: unknown): ActorwireError {
    const { message, code } = Object(cause) as { message?: string; code?: string };
    const said = message || code || 'unknown error';
    const redacted = this.#password ? said.replaceAll(this.#password, '***') : said;
    const where = `Redis at ${this.#url.host}`;
    const reason = oneLine(redacted).replace(/\.$/, '');
    if (said.startsWith('FORMAT ')) {
      return failure(
        'PROTOCOL',
        `${where} holds this channel in format ${reason.slice(7)}, and this release reads format 1. Upgrade actorwire, or use another prefix.`,
      );
    }
    const safeCause = redacted === said ? cause : undefined;
    return /^(WRONGPASS|NOAUTH|NOPERM|ERR AUTH|ERR The user executing)/.test(said)
      ? failure('UNAUTHORIZED', `${where} denied access: ${reason}. Check url.`, safeCause)
      : failure('UNAVAILABLE', `${where} is unavailable: ${reason}.`, safeCause);
  }
}
