import { failure, type Report } from '../core/errors.js';
import { Retrier } from '../core/retrier.js';
import type { Address } from './address.js';
import { isMigrating, RedisConnection } from './connection.js';
import type { ConnectionSettings } from './options.js';

/** Uses a connection until it ends. It calls `working` once it has shown that Redis serves it. */
export type Job = (connection: RedisConnection, working: () => void) => Promise<unknown>;

const MAX_REDIRECTIONS = 2;

/** A key in the slot of the prefix that is never written. */
export function absentKey({ hashTag }: ConnectionSettings): string {
  return `${hashTag}:absent`;
}

/**
 * Makes one attempt to connect to the server that holds the keys of the prefix, and rejects with the
 * explained reason. The connection ends when `signal` is aborted.
 */
export async function dial(
  settings: ConnectionSettings,
  signal: AbortSignal,
): Promise<RedisConnection> {
  for (let address = settings.address, redirections = 0; ; redirections++) {
    signal.throwIfAborted();
    const connection = new RedisConnection(address, settings);
    const end = (): void => connection.end(signal.reason);
    signal.addEventListener('abort', end);
    void connection.ended.then(() => signal.removeEventListener('abort', end));
    try {
      await connection.open();
      // A Redis Cluster answers this with the server that holds the slot.
      await connection.send(['EXISTS', absentKey(settings)]);
      return connection;
    } catch (cause) {
      // The slot is this server's until its migration has ended.
      if (isMigrating(cause)) return connection;
      connection.end(cause);
      const redirected = address.redirectedBy(cause);
      if (!redirected || redirections === MAX_REDIRECTIONS) throw address.explain(cause);
      address = redirected;
    }
  }
}

/** Keeps jobs supplied with connections, and reports each outage once. */
export class Dialer {
  readonly #connections = new Set<RedisConnection>();
  readonly #closing = new AbortController();
  /** The code of each job's failure, until it works again. */
  readonly #failing = new Map<Job, string>();

  constructor(
    private readonly settings: ConnectionSettings,
    private readonly report: Report,
  ) {}

  /** False from when any job fails until all work again, and once closed. */
  get isUp(): boolean {
    return this.#failing.size === 0 && !this.#closing.signal.aborted;
  }

  /** Resolves once the job works. If its first attempt fails, it rejects and tries no more. */
  start(job: Job): Promise<void> {
    return new Promise((resolve, reject) => void this.#keepRunning(job, resolve, reject));
  }

  close(): void {
    this.#closing.abort();
    for (const connection of this.#connections) connection.end(failure('CLOSED', 'Closed.'));
  }

  async #keepRunning(job: Job, started: () => void, refused: Report): Promise<void> {
    const { signal } = this.#closing;
    const { address: seed, backoff } = this.settings;
    let address = seed;
    let hasWorked = false;
    const retrier = new Retrier(backoff);
    const working = (): void => {
      hasWorked = true;
      retrier.reset();
      this.#failing.delete(job);
      started();
    };
    while (!signal.aborted) {
      const cause = await this.#attempt(job, address, working);
      if (signal.aborted) break;
      const redirected = address.redirectedBy(cause);
      // Servers that disagree may point at each other, so redirections in a row count as failures.
      if (redirected && (address === seed || retrier.failures++ === 0)) {
        address = redirected;
        continue;
      }
      const error = address.explain(cause);
      if (!hasWorked) return refused(error);
      const isNewOutage = ![...this.#failing.values()].includes(error.code);
      this.#failing.set(job, error.code);
      if (isNewOutage) this.report(error);
      address = seed;
      await retrier.pause(signal);
    }
  }

  /** Runs the job on one connection, and gives the reason why that ended. */
  async #attempt(job: Job, address: Address, working: () => void): Promise<unknown> {
    const connection = new RedisConnection(address, this.settings);
    this.#connections.add(connection);
    try {
      await connection.open();
      await job(connection, working);
    } catch (error) {
      connection.end(error);
    }
    const reason = await connection.ended;
    this.#connections.delete(connection);
    return reason;
  }
}
