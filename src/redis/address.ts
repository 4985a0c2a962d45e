import { failure, type ActorwireError } from '../core/errors.js';
import { oneLine } from '../core/text.js';

/** A run of this many characters of the password counts as a part of it. */
const MIN_SECRET_RUN = 4;

/** Where Redis is. It keeps the password out of every error. */
export class Address {
  readonly #url: URL;
  readonly #password: string;

  constructor(url: string) {
    try {
      this.#url = new URL(url);
      this.#password = decodeURIComponent(this.#url.password);
      decodeURIComponent(this.#url.username);
      const { protocol, hostname, pathname, search, hash } = this.#url;
      // A raw ? or # in a password ends the host early, which puts part of the password in its place.
      const isCutShort = `${search}${hash}`.includes('@');
      const isDatabase = /^(\/\d*)?$/.test(pathname);
      if (/^rediss?:$/.test(protocol) && hostname && isDatabase && !isCutShort) return;
    } catch {
      // The parser's error holds the URL, so it is not passed on.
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
    const redacted = this.#redact(said);
    const where = `Redis at ${this.#url.host}`;
    const reason = oneLine(redacted).replace(/\.$/, '');
    if (said.startsWith('FORMAT ')) {
      return failure(
        'PROTOCOL',
        `${where} holds this channel in format ${reason.slice(7)}, and this release reads format 1. Upgrade actorwire, or use another prefix.`,
      );
    }
    if (said.startsWith('VERSION ')) {
      return failure(
        'PROTOCOL',
        `${where} is version ${reason.slice(8)}, and actorwire needs 6.2 or later. Upgrade Redis.`,
      );
    }
    // Only an error of the socket is passed on, since any other may hold what Redis was sent.
    const safeCause = !this.#password || (code && redacted === said) ? cause : undefined;
    return /^(WRONGPASS|NOAUTH|ERR AUTH)|NOPERM|The user executing|ACL failure/.test(said)
      ? failure('UNAUTHORIZED', `${where} denied access: ${reason}. Check url.`, safeCause)
      : failure('UNAVAILABLE', `${where} is unavailable: ${reason}.`, safeCause);
  }

  /** A server that repeats a password may cut it short or change it, so every part is looked for. */
  #redact(said: string): string {
    const password = this.#password;
    const text = said.replace(/(with args beginning with:).*/s, '$1 ***');
    const run = Math.min(MIN_SECRET_RUN, password.length);
    if (run === 0) return text;
    let redacted = '';
    for (let index = 0, hiddenUntil = -1; index < text.length; index++) {
      const part = text.slice(index, index + run);
      if (part.length === run && password.includes(part)) {
        if (index > hiddenUntil) redacted += '***';
        hiddenUntil = index + run;
      }
      if (index >= hiddenUntil) redacted += text[index];
    }
    return redacted;
  }
}
