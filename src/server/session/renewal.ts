import type { IncomingMessage } from 'node:http';
import { Denial, type Authenticator, type Grant } from './access.js';

/** Checks the new tokens of one connection: one at a time, and only for the identity that it has. */
export class Renewal {
  #isChecking = false;

  constructor(
    private readonly authenticate: Authenticator,
    private readonly request: IncomingMessage,
    private readonly key: string,
  ) {}

  /** Gives `undefined` if an earlier token is still being checked. */
  async check(token: string | undefined): Promise<Grant | Denial | undefined> {
    if (this.#isChecking) return undefined;
    this.#isChecking = true;
    const verdict = await this.authenticate(this.request, token);
    this.#isChecking = false;
    if (verdict instanceof Denial || verdict.key === this.key) return verdict;
    return new Denial(
      undefined,
      'The new token is for another identity. See the identityKey option.',
    );
  }
}
