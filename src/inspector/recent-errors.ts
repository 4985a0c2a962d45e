import { wallTime } from '../core/env.js';
import type { ActorwireError } from '../core/errors.js';
import { oneLine } from '../core/text.js';
import { AUTHENTICATE_REFUSED } from '../server/session/access.js';
import type { ErrorRow } from './contract.js';

const MAX_ERRORS = 200;
const MAX_MESSAGE_LENGTH = 1000;

/** The latest errors, as text. One that repeats takes one row, so that it drives out no other. */
export class RecentErrors {
  /** By content, the one seen last at the end. */
  readonly #rows = new Map<string, ErrorRow>();
  total = 0;

  /** Newest first. */
  get rows(): ErrorRow[] {
    return [...this.#rows.values()].reverse();
  }

  add(source: string, error: ActorwireError & { readonly peerId?: string }): void {
    const code = oneLine(String(error.code));
    const text = oneLine(String(error.message), MAX_MESSAGE_LENGTH);
    const message = text.startsWith(AUTHENTICATE_REFUSED) ? `${AUTHENTICATE_REFUSED}.` : text;
    const content = `${source}\n${code}\n${message}`;
    const { id = this.total, count = 0 } = this.#rows.get(content) ?? {};
    const { peerId } = error;
    this.total++;
    this.#rows.delete(content);
    this.#rows.set(content, {
      id,
      time: wallTime(),
      count: count + 1,
      source,
      code,
      message,
      peerId,
    });
    const [oldest = ''] = this.#rows.keys();
    if (this.#rows.size > MAX_ERRORS) this.#rows.delete(oldest);
  }
}
