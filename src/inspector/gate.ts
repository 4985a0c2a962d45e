import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { CLOSE_TRY_LATER } from '../channel/protocol.js';
import type { Report } from '../core/errors.js';
import { randomText } from '../core/random-text.js';
import { authenticator, Denial, type Authenticator } from '../server/session/access.js';
import { pathOf } from '../transport/refusals.js';
import type { InspectorOptions } from './options.js';
import type { PageFiles } from './page-files.js';

export const NOT_FOUND =
  'Not found. The inspector is at its whole "url", which changes at each start.';

const HEADERS = {
  // A WebSocket counts as 'self' only in newer browsers, so the schemes are named.
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self' ws: wss:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
  'cache-control': 'no-store',
};

/** What the application's `authenticate` gives is only a yes or a no here, so all share one key. */
export interface Access extends Pick<InspectorOptions, 'authenticate'> {
  identityKey(): string;
}

const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();

/** Serves the page's files below a secret path, to those whom `authenticate` lets in. */
export class Gate {
  readonly secret = randomText(24);
  readonly access: Access;
  readonly #authenticate: Authenticator;

  constructor(
    private readonly files: PageFiles,
    authenticate: InspectorOptions['authenticate'],
    private readonly report: Report,
  ) {
    this.access = { authenticate, identityKey: () => '' };
    this.#authenticate = authenticator(this.access, { authenticate: 0 });
  }

  /** The rest of the path, if the request has the secret. */
  pathOf(request: IncomingMessage): string | undefined {
    const [, secret = '', rest] = /^\/([^/]*)(.*)/s.exec(pathOf(request)) ?? [];
    return timingSafeEqual(digestOf(secret), digestOf(this.secret)) ? rest : undefined;
  }

  async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const answer = (status: number, text: string, type = 'text/plain', more = {}): void =>
      void response
        .writeHead(status, { ...HEADERS, ...more, 'content-type': `${type}; charset=utf-8` })
        .end(text);
    const path = this.pathOf(request);
    if (path === undefined) return answer(404, NOT_FOUND);
    // The page names its files relative to its own address.
    if (path === '') return answer(308, '', undefined, { location: `${this.secret}/` });
    const verdict = await this.#authenticate(request, undefined);
    if (verdict instanceof Denial) {
      this.report(verdict.error);
      return answer(verdict.closeCode === CLOSE_TRY_LATER ? 503 : 403, verdict.reason);
    }
    const file = this.files[path];
    if (file) answer(200, file.text, file.type);
    else answer(404, NOT_FOUND);
  }
}
