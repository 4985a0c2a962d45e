import { CLOSE_LINK_LOST, SILENT_BEATS } from '../channel/protocol.js';
import { createBackoff, type Backoff } from '../core/backoff.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { checkPeriod } from '../core/options.js';
import type { ConnectOptions } from './options.js';
import { closeError } from './refusals.js';
import { openSocket, type ClientSocket } from './socket.js';

/** One dialect's side of a connection. */
export interface Dialect {
  readonly protocols: string[];
  socketOpened(socket: ClientSocket): void;
  received(data: unknown): void;
  /** The socket is gone. `unexplained` is true if it never opened and the runtime hid why. */
  socketLost(unexplained: boolean): void;
  /** Sends what is waiting and starts an orderly close. */
  sayGoodbye(socket: ClientSocket): void;
}

export interface ConnectionEvents {
  opened(): void;
  lost(why: ActorwireError): void;
  refused(why: ActorwireError): void;
}

// A connection that neither lasts this long nor carries anything new does not reset the backoff.
const STABLE_AFTER = 5000;
const CLOSE_TIMEOUT = 2000;

/** Keeps one socket open: dials, watches for silence, and dials again with backoff. */
export class Connection {
  readonly #url: string;
  readonly #events: ConnectionEvents;
  readonly #createSocket: NonNullable<ConnectOptions['createSocket']>;
  readonly #backoff: Backoff;
  readonly #handshakeTimeout: number;
  #dialect!: Dialect;
  #socket: ClientSocket | undefined;
  /** Whichever wait applies now: the backoff, the handshake, the next heartbeat or the close. */
  #timer: ReturnType<typeof setTimeout> | undefined;
  #failures = 0;
  #silentBeats = 0;
  /** Only whole messages are heard. This grows, or one too large for a slow link would never come. */
  #allowedBeats = SILENT_BEATS;
  #openedAt: number | undefined;
  #onClosed: (() => void) | undefined;

  constructor(url: string, options: ConnectOptions, events: ConnectionEvents) {
    this.#url = url;
    this.#events = events;
    this.#createSocket = options.createSocket ?? openSocket;
    this.#backoff = createBackoff(options.backoff, { initial: 250, max: 10_000 });
    this.#handshakeTimeout = checkPeriod('handshakeTimeout', options.handshakeTimeout ?? 15_000);
  }

  /** Throws `INVALID` if no socket can be made for the URL. */
  start(dialect: Dialect): void {
    this.#dialect = dialect;
    this.#dial();
    globalThis.addEventListener?.('online', this.#redial);
  }

  createSocket(protocols: string[]): ClientSocket {
    try {
      return this.#createSocket(this.#url, protocols);
    } catch (cause) {
      throw failure('INVALID', 'The URL must be ws:// or wss://.', cause);
    }
  }

  /** The handshake is done. With a `heartbeat`, a silent link is given up. */
  established(heartbeat?: { period: number; beat: () => void }): void {
    clearTimeout(this.#timer);
    this.#openedAt = performance.now();
    // Beats are counted rather than time, so a hidden tab whose timers are slow is never misjudged.
    const watch = (): void =>
      heartbeat &&
      this.#after(heartbeat.period, () => {
        if (++this.#silentBeats >= this.#allowedBeats) {
          this.drop(failure('TIMEOUT', 'The server fell silent.'));
          this.#allowedBeats *= 2;
          return;
        }
        heartbeat.beat();
        watch();
      });
    watch();
    this.#events.opened();
  }

  madeProgress(): void {
    this.#failures = 0;
    this.#allowedBeats = SILENT_BEATS;
  }

  /** Gives this socket up, and tries again. */
  drop(why: ActorwireError, unexplained = false): void {
    if (performance.now() - (this.#openedAt ?? Infinity) >= STABLE_AFTER) this.#failures = 0;
    this.#abandon(unexplained);
    if (this.#onClosed) return this.#onClosed();
    this.#after(this.#backoff(this.#failures++), this.#redial);
    this.#events.lost(why);
  }

  /** Gives up for good. */
  refuse(why: ActorwireError): void {
    this.#abandon(false);
    if (this.#onClosed) this.#onClosed();
    else this.#events.refused(why);
  }

  close(why: ActorwireError): Promise<void> {
    globalThis.removeEventListener?.('online', this.#redial);
    return new Promise((resolve) => {
      this.#onClosed = resolve;
      const end = (): void => this.drop(why);
      if (!this.#socket || this.#openedAt === undefined) return end();
      this.#after(CLOSE_TIMEOUT, end);
      this.#dialect.sayGoodbye(this.#socket);
    });
  }

  readonly #redial = (): void => {
    if (this.#openedAt !== undefined) return;
    this.#abandon(false);
    try {
      this.#dial();
    } catch (error) {
      this.refuse(error as ActorwireError);
    }
  };

  #dial(): void {
    const socket = (this.#socket = this.createSocket(this.#dialect.protocols));
    let opened = false;
    let detail = '';
    socket.binaryType = 'arraybuffer';
    socket.addEventListener('open', () => {
      opened = true;
      if (socket === this.#socket) this.#dialect.socketOpened(socket);
    });
    socket.addEventListener('message', ({ data }) => {
      if (socket !== this.#socket) return;
      this.#silentBeats = 0;
      this.#dialect.received(data);
    });
    socket.addEventListener(
      'error',
      (event: { message?: string }) => (detail = event.message ?? ''),
    );
    socket.addEventListener('close', ({ code, reason }) => {
      if (socket !== this.#socket) return;
      const why = closeError(code, reason, detail);
      if (why.code === 'UNAVAILABLE' || why.code === 'TOO_LARGE')
        this.drop(why, !opened && !detail);
      else this.refuse(why);
    });
    this.#after(this.#handshakeTimeout, () =>
      this.drop(failure('TIMEOUT', 'Not connected within handshakeTimeout.')),
    );
  }

  #abandon(unexplained: boolean): void {
    const socket = this.#socket;
    clearTimeout(this.#timer);
    this.#socket = this.#openedAt = undefined;
    if (socket) discard(socket);
    this.#dialect.socketLost(unexplained);
  }

  #after(delay: number, action: () => void): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(action, delay);
  }
}

export function discard(socket: ClientSocket): void {
  if (socket.terminate) socket.terminate();
  else socket.close(CLOSE_LINK_LOST);
}
