/* Saved messages as people are shown them. */
import { unescapeText } from '../stores/operations.js';
import type { StoredMessage } from '../stores/message-store.js';
import { unseal, type Envelope } from './envelope.js';

/** A saved message or timer that is no longer tried, until it is retried or discarded. */
export interface ParkedMessage {
  /** What `retry` and `discard` take. Its handler saw it as `ctx.messageId`. */
  readonly messageId: string;
  /** The receiver's id. */
  readonly id: string;
  /** The name of the method. */
  readonly message: string;
  readonly args: readonly unknown[];
  /** How many attempts have failed. */
  readonly attempts: number;
  /** The message of the last error, after its code if it had one. */
  readonly error: string;
}

/** @internal A message or timer in any state, for the inspector. */
export interface WaitingMessage extends Omit<ParkedMessage, 'error'> {
  /** The sender's name and id, as a JSON array. */
  readonly sender: string | undefined;
  readonly timer: string | undefined;
  /** It is 0 for a message that has not failed, and `undefined` for one that is parked. */
  readonly due: number | undefined;
  readonly error: string | undefined;
}

/** @internal */
export function contentOf(row: StoredMessage): Omit<ParkedMessage, 'error'> {
  const { message, args } = unsealOrBlank(row.data);
  return {
    messageId: row.messageId,
    id: unescapeText(row.id),
    message,
    args,
    attempts: row.attempts,
  };
}

/** A message that cannot be read must still be listed, so that it can be discarded. */
function unsealOrBlank(data: string): Envelope {
  try {
    return unseal(data);
  } catch {
    return { message: '', args: [] };
  }
}
