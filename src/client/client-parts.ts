import type { Contract } from '../channel/contract.js';
import type { ActorwireError, Report } from '../core/errors.js';
import type { Connection } from './connection.js';
import type { Mirror } from './mirror.js';
import type { Outbox } from './outbox.js';

/** Messages were missed and cannot be replayed. */
export interface Gap {
  /**
   * `expired`: they are past the server's replay limit. `restart`: the server lost its history.
   * `invalid`: its backplane could not read one. `reconnect`: the plain dialect cannot know.
   * Later releases may add reasons.
   */
  readonly reason: 'expired' | 'restart' | 'invalid' | 'reconnect' | (string & {});
}

/** The pieces of a client that its dialect works with. */
export interface ClientParts {
  readonly contract: Contract;
  readonly connection: Connection;
  readonly outbox: Outbox;
  readonly main: Mirror<unknown>;
  readonly report: Report;
  readonly reportGap: (gap: Gap) => void;
}

/** Validates a message from the server and passes it on, or reports why not. */
export function deliver(
  { contract: { toClient, keyOf }, report }: ClientParts,
  mirror: Mirror<unknown>,
  data: unknown,
): void {
  try {
    const message = toClient.decode(data, false);
    mirror.accept(message, keyOf?.(message));
  } catch (error) {
    report(error as ActorwireError);
  }
}
