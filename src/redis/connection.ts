import { isIP } from 'node:net';
import { createClient, ErrorReply } from 'redis';
import { macrotask } from '../core/event-loop.js';
import { MAX_DELAY } from '../core/options.js';
import type { ConnectionSettings } from './options.js';
import type { Script } from './script.js';

interface Client {
  connect(): Promise<unknown>;
  sendCommand(args: readonly string[]): Promise<unknown>;
  destroy(): void;
}

/** Whether Redis answered with an error. A script that did may still have written something. */
export function isRefusal(error: unknown): boolean {
  return error instanceof ErrorReply;
}

/** Hosted Redis often routes by the name in the TLS handshake, which Node sends only if told to. */
function tlsOptions(url: string): { tls: true; servername: string } | undefined {
  const { protocol, hostname } = new URL(url);
  const isName = !isIP(hostname) && !hostname.startsWith('[');
  return protocol === 'rediss:' && isName ? { tls: true, servername: hostname } : undefined;
}

/**
 * One socket to Redis, with a deadline on every answer. It never reconnects or repeats a command,
 * since only its user can tell what is safe after Redis was away.
 */
export class Connection {
  /** Gives the reason, once the connection has ended. */
  readonly ended: Promise<unknown>;
  readonly timeout: number;
  /** For commands that carry all of a channel's states or history. */
  readonly bulkTimeout: number;
  readonly #client: Client;
  readonly #abort = new AbortController();
  /** For each wait, the function that ends it. */
  readonly #waits = new Set<(reason: unknown) => void>();

  constructor(url: string, { timeout }: ConnectionSettings) {
    this.timeout = timeout;
    const { signal } = this.#abort;
    this.bulkTimeout = timeout * 6;
    this.ended = new Promise((resolve) => this.#waits.add(resolve));
    this.#client = createClient({
      url,
      RESP: 2,
      disableClientInfo: true,
      maintNotifications: 'disabled',
      commandOptions: { timeout: undefined },
      // Only the signal can end a socket that is still connecting.
      socket: { reconnectStrategy: false, connectTimeout: timeout, signal, ...tlsOptions(url) },
    }).on('error', (error) => this.end(error));
  }

  get isOpen(): boolean {
    return !this.#abort.signal.aborted;
  }

  async open(): Promise<void> {
    await this.#within(this.timeout, this.#client.connect());
    // Redis names a missing password only in answer to a short command.
    await this.send(['PING']);
  }

  send<Reply>(args: readonly string[], timeout = this.timeout): Promise<Reply> {
    if (!this.isOpen) return Promise.reject(this.#abort.signal.reason);
    return this.#within(timeout, this.#client.sendCommand(args) as Promise<Reply>);
  }

  async run<Reply>(
    script: Script,
    keys: readonly string[],
    args: readonly string[],
    timeout?: number,
  ): Promise<Reply> {
    const rest = [String(keys.length), ...keys, ...args];
    try {
      return await this.send(['EVALSHA', script.sha, ...rest], timeout);
    } catch (error) {
      if (!isRefusal(error) || !(error as Error).message.startsWith('NOSCRIPT')) throw error;
      return this.send(['EVAL', script.source, ...rest], timeout);
    }
  }

  end(reason: unknown): void {
    if (!this.isOpen) return;
    this.#abort.abort(reason);
    for (const endWait of this.#waits) endWait(reason);
    this.#client.destroy();
  }

  #within<T>(timeout: number, answer: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const giveUp = (): void => {
        if (this.#waits.has(fail)) this.end(new Error(`no answer within ${timeout} ms`));
      };
      // If this process was the one that stalled, the answer is read before the next turn.
      const timer = setTimeout(macrotask, Math.min(timeout, MAX_DELAY), giveUp);
      const release = (): void => {
        clearTimeout(timer);
        this.#waits.delete(fail);
      };
      const fail = (reason: unknown): void => {
        release();
        reject(reason);
      };
      this.#waits.add(fail);
      answer.then((value) => {
        release();
        resolve(value);
      }, fail);
    });
  }
}
