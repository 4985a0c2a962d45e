import { sleep } from '../core/clock.js';
import { failure, type Report } from '../core/errors.js';
import { Connection } from './connection.js';
import type { ConnectionSettings } from './options.js';

/** Uses a connection until it ends. It calls `working` once it has shown that Redis serves it. */
export type Job = (connection: Connection, working: () => void) => Promise<unknown>;

/** Keeps jobs supplied with connections, and reports each outage once. */
export class Dialer {
  readonly #connections = new Set<Connection>();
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
    let failures = 0;
    const working = (): void => {
      hasWorked = true;
      failures = 0;
      this.#failing.delete(job);
      started();
    };
    while (!signal.aborted) {
      const cause = await this.#attempt(job, address.url, working);
      if (signal.aborted) break;
      const redirected = address.redirectedBy(cause);
      if (redirected && (address === seed || failures++ === 0)) {
        address = redirected;
        continue;
      }
      const error = address.explain(cause);
      if (!hasWorked) return refused(error);
      const isNewOutage = ![...this.#failing.values()].includes(error.code);
      this.#failing.set(job, error.code);
      if (isNewOutage) this.report(error);
      address = seed;
      await sleep(backoff(failures++), signal);
    }
  }

  /** Runs the job on one connection, and gives the reason why that ended. */
  async #attempt(job: Job, url: string, working: () => void): Promise<unknown> {
    const connection = new Connection(url, this.settings);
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
