/*
 * The connection of the entity store. It is opened when it is needed, so that a call fails at once
 * while Redis is down, and one deadline covers all that an operation does.
 */
import { startDeadline } from '../../core/clock.js';
import { now } from '../../core/env.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { Retrier } from '../../core/retrier.js';
import { isMigrating, isRefusal, type RedisConnection } from '../connection.js';
import { dial } from '../dialer.js';
import type { ConnectionSettings } from '../options.js';
import type { Script } from '../script.js';

/** No attempt is repeated with less than this part of the timeout left, since it might end in doubt. */
const PART_FOR_LAST_ATTEMPT = 0.25;

/** The errors that Redis gives in place of running a script. Any other may come from a proxy. */
const NOT_RUN =
  /^(ASK|BUSY|CLUSTERDOWN|CROSSSLOT|LOADING|MASTERDOWN|MISCONF|MOVED|NOAUTH|NOPERM|NOREPLICAS|OOM|READONLY|TRYAGAIN|ERR unknown command)\b/;

/** Runs commands. `timeLeft` gives how long the next one may take. */
export type Operation<T> = (connection: RedisConnection, timeLeft: () => number) => Promise<T>;

export class OnDemand {
  #closing = new AbortController();
  #connection: Promise<RedisConnection> | undefined;

  constructor(private readonly settings: ConnectionSettings) {}

  /** Runs `operation`, and again while Redis refuses it because the slot of its keys is moving. */
  async use<T>(operation: Operation<T>): Promise<T> {
    const { timeout, backoff } = this.settings;
    const { signal } = this.#closing;
    const deadline = now() + timeout;
    const timeLeft = (): number => Math.max(Math.ceil(deadline - now()), 1);
    const lastWait = (): number => timeLeft() - timeout * PART_FOR_LAST_ATTEMPT;
    const retrier = new Retrier((waits) => Math.min(backoff(waits), lastWait()));
    for (;;) {
      const opening = (this.#connection ??= this.#open());
      const connection = await opening;
      try {
        return await operation(connection, timeLeft);
      } catch (cause) {
        const hasMoved = connection.address.redirectedBy(cause) !== undefined;
        // After a failover or a move, only a new connection finds the server that takes writes.
        if (hasMoved || /\b(READONLY|MASTERDOWN|CLUSTERDOWN|NOAUTH)\b/.test(String(cause))) {
          this.#forget(opening);
          connection.retire();
        }
        const mayRepeat = isRefusal(cause) && (hasMoved || isMigrating(cause));
        if (!mayRepeat || lastWait() <= 0) throw explain(connection, cause);
      }
      await retrier.pause(signal);
      signal.throwIfAborted();
    }
  }

  /** Ends the connection and all that waits. The next operation opens another. */
  close(): void {
    this.#closing.abort(failure('CLOSED', 'The store was closed.'));
    this.#closing = new AbortController();
    this.#connection = undefined;
  }

  #open(): Promise<RedisConnection> {
    const { timeout } = this.settings;
    const { signal } = this.#closing;
    const abort = new AbortController();
    const close = (): void => abort.abort(signal.reason);
    const end = (): void => {
      signal.removeEventListener('abort', close);
      this.#forget(opening);
    };
    signal.addEventListener('abort', close);
    const giveUp = (): void => abort.abort(new Error(`no answer within ${timeout} ms`));
    const opening = dial(this.settings, abort.signal).finally(startDeadline(timeout, giveUp));
    opening.then((connection) => connection.ended.then(end), end).catch(end);
    return opening;
  }

  #forget(opening: Promise<RedisConnection>): void {
    if (this.#connection === opening) this.#connection = undefined;
  }
}

/** Rejects with `OUTCOME_UNKNOWN` unless it is known that Redis did not run the script. */
export async function runWrite<Reply>(
  connection: RedisConnection,
  script: Script,
  keys: readonly string[],
  args: readonly string[],
  timeout: number,
): Promise<Reply> {
  const wasOpen = connection.isOpen;
  try {
    return await connection.run<Reply>(script, keys, args, timeout);
  } catch (cause) {
    if (!wasOpen || (isRefusal(cause) && NOT_RUN.test((cause as Error).message))) throw cause;
    const error = connection.address.explain(cause);
    throw failure('OUTCOME_UNKNOWN', error.message, error.cause);
  }
}

export function withScores(reply: readonly string[]): [member: string, score: number][] {
  return reply.flatMap((member, index) => (index % 2 ? [] : [[member, Number(reply[index + 1])]]));
}

/** Says whether Redis refused the data, lacked the room, or cannot serve at all. */
function explain({ address }: RedisConnection, cause: unknown): ActorwireError {
  if (cause instanceof ActorwireError) return cause;
  const error = address.explain(cause);
  if (/\bOOM\b/.test(String(cause))) {
    const text = 'Redis is out of memory. Delete entities, or give it more.';
    return failure('OVERLOADED', text, error);
  }
  if (/\bWRONGTYPE\b/.test(String(cause))) {
    const text = 'Redis holds a value of another type under a key of this entity. Delete that key.';
    return failure('INVALID', text, error);
  }
  return error;
}
