import { isIP } from 'node:net';
import { createClient, ErrorReply } from 'redis';
import { startDeadline } from '../core/clock.js';
import { now, startTimer } from '../core/env.js';
import { MAX_DELAY } from '../core/options.js';
import type { Cancel } from '../core/sink.js';
import type { Address } from './address.js';
import type { ConnectionSettings, TlsOptions } from './options.js';
import type { Script } from './script.js';

/** Redis and proxies close a connection that is idle, Redis after one second at the soonest. */
const MAX_IDLE = 750;

interface Client {
  connect(): Promise<unknown>;
  sendCommand(args: readonly string[]): Promise<unknown>;
  subscribe(channel: string, onMessage: (text: string) => void): Promise<void>;
  unsubscribe(): Promise<void>;
  destroy(): void;
}

/** Whether Redis answered with an error. A script that did may still have written something. */
export function isRefusal(error: unknown): boolean {
  return error instanceof ErrorReply;
}

export function isOutOfMemory(error: unknown): boolean {
  return error instanceof ErrorReply && /\bOOM\b/.test(error.message);
}

/** Whether a Redis Cluster refused a command because its slot is on the way to another server. */
export function isMigrating(error: unknown): boolean {
  return error instanceof ErrorReply && /^(ASK|TRYAGAIN) /.test(error.message);
}

/** Hosted Redis often routes by the name in the TLS handshake, which Node sends only if told to. */
function tlsOptions(
  url: string,
  tls: TlsOptions | undefined,
): (TlsOptions & { tls: true }) | undefined {
  const { protocol, hostname } = new URL(url);
  if (protocol !== 'rediss:') return undefined;
  const isName = !isIP(hostname) && !hostname.startsWith('[');
  return { ...(isName && { servername: hostname }), ...tls, tls: true };
}

/**
 * One socket to Redis, with a deadline on every answer. It never reconnects or repeats a command,
 * since only its user can tell what is safe after Redis was away.
 */
export class RedisConnection {
  /** Gives the reason, once the connection has ended. */
  readonly ended: Promise<unknown>;
  readonly timeout: number;
  /** The deadline of commands that move much data, such as all of a channel's states. */
  readonly bulkTimeout: number;
  /** Makes another connection to the same server, which is yet to be opened. */
  readonly duplicate: () => RedisConnection;
  readonly #client: Client;
  readonly #abort = new AbortController();
  /** For each wait, the function that ends it. */
  readonly #waits = new Set<(reason: unknown) => void>();
  #idleTimer: Cancel | undefined;
  #lastAnswerAt = 0;
  #isRetired = false;
  #onEnd!: (reason: unknown) => void;

  constructor(
    readonly address: Address,
    settings: ConnectionSettings,
  ) {
    const { url } = address;
    const { timeout, tls } = settings;
    this.duplicate = (): RedisConnection => new RedisConnection(address, settings);
    this.timeout = timeout;
    const { signal } = this.#abort;
    this.bulkTimeout = timeout * 6;
    this.ended = new Promise((resolve) => (this.#onEnd = resolve));
    this.#client = createClient({
      url,
      RESP: 2,
      disableClientInfo: true,
      maintNotifications: 'disabled',
      commandOptions: { timeout: undefined },
      // Only the signal can end a socket that is still connecting.
      socket: {
        reconnectStrategy: false,
        connectTimeout: timeout,
        signal,
        ...tlsOptions(url, tls),
      },
    }).on('error', (error) => this.end(error));
  }

  get isOpen(): boolean {
    return !this.#abort.signal.aborted;
  }

  async open(): Promise<void> {
    await this.#within(this.timeout, this.#client.connect());
    // Redis names a missing password only in answer to a short command.
    await this.send(['PING']);
    if (this.isOpen) this.#pingWhenIdle(MAX_IDLE);
  }

  /** Throws if this Redis is older than 6.2, which brought `XTRIM MINID`. `Address` explains it. */
  async checkVersion(): Promise<void> {
    const info = await this.send<string>(['INFO', 'server']);
    const [, version, major, minor] = /^redis_version:((\d+)\.(\d+)\S*)/m.exec(info) ?? [];
    if (Number(major) * 1000 + Number(minor) < 6002) throw new Error(`VERSION ${version}`);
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

  /** From then on, Redis takes no other command than `PING` on this connection. */
  subscribe(channel: string, onMessage: (text: string) => void): Promise<void> {
    return this.#within(this.timeout, this.#client.subscribe(channel, onMessage));
  }

  /** Resolves after the last message has been passed on. */
  unsubscribe(): Promise<void> {
    return this.#within(this.timeout, this.#client.unsubscribe());
  }

  /** Ends the connection as soon as no command waits for its answer, so that none is left in doubt. */
  retire(): void {
    this.#isRetired = true;
    if (this.#waits.size === 0) this.end(new Error('the connection was given up'));
  }

  end(reason: unknown): void {
    if (!this.isOpen) return;
    this.#abort.abort(reason);
    this.#idleTimer?.();
    this.#idleTimer = undefined;
    this.#onEnd(reason);
    // The other commands may have run, so they must not take one command's refusal for their own.
    const loss = reason instanceof ErrorReply ? new Error(reason.message) : reason;
    for (const endWait of this.#waits) endWait(loss);
    this.#client.destroy();
  }

  /** A ping that gets no answer ends the connection, as any command does. A refusal is an answer. */
  #pingWhenIdle(delay: number): void {
    const check = (): void => {
      const left = Math.ceil(this.#lastAnswerAt + MAX_IDLE - now());
      this.#pingWhenIdle(left > 0 ? left : MAX_IDLE);
      if (left <= 0 && this.#waits.size === 0) this.send(['PING']).catch(() => {});
    };
    this.#idleTimer = startTimer(delay, check, true);
  }

  #within<T>(timeout: number, answer: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const giveUp = (): void => {
        if (this.#waits.has(fail)) this.end(new Error(`no answer within ${timeout} ms`));
      };
      const cancelTimer = startDeadline(Math.min(timeout, MAX_DELAY), giveUp);
      const release = (): void => {
        cancelTimer();
        this.#waits.delete(fail);
        this.#lastAnswerAt = now();
        if (this.#isRetired) this.retire();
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
