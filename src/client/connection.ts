import { CLOSE_LINK_LOST, SILENT_BEATS } from '../channel/protocol.js';
import { createBackoff, type Backoff } from '../core/backoff.js';
import { markClock, startTicker, startTimer } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { checkPeriod } from '../core/options.js';
import type { Cancel } from '../core/sink.js';
import { now } from './clock.js';
import { inflate } from './inflate.js';
import type { ConnectOptions } from './options.js';
import { closeError } from './refusals.js';
import { openSocket, type ClientSocket } from './socket.js';

/** One dialect's side of a connection. */
export interface Dialect {
  readonly protocols: string[];
  /** Its server sends nothing compressed, and refuses a client by the status of the upgrade. */
  readonly isPlain?: boolean;
  /** What may explain why an attempt to connect has failed. */
  readonly hint?: string;
  socketOpened(socket: ClientSocket): void;
  received(data: unknown): void;
  socketLost(): void;
  /** Sends what is waiting and starts an orderly close. */
  sayGoodbye(socket: ClientSocket): void;
}

/** How a dialect keeps an open connection alive, and tests it. */
export interface Heartbeat {
  readonly period: number;
  beat(): void;
  /** Asks the server for an answer. Gives false if it is of a release that would not give one. */
  probe(): boolean;
}

export interface ConnectionEvents {
  opened(): void;
  /** The process has been asleep, or frozen, since then. */
  woke(since: number): void;
  /** @param since - When the connection was last known to work. */
  lost(why: ActorwireError, since: number): void;
  refused(why: ActorwireError): void;
}

// A connection that neither lasts this long nor carries anything new does not reset the backoff.
const STABLE_AFTER = 5000;
const CLOSE_TIMEOUT = 2000;
// A timer that comes more than this period late shows that the process has slept.
const TICK = 1000;
const PROBE_TICKS = 3;

/** Keeps one socket open: dials, watches for silence and for sleep, and dials again with backoff. */
export class Connection {
  readonly #url: string;
  readonly #events: ConnectionEvents;
  readonly #createSocket: NonNullable<ConnectOptions['createSocket']>;
  readonly #backoff: Backoff;
  readonly #handshakeTimeout: number;
  #dialect!: Dialect;
  #socket: ClientSocket | undefined;
  #heartbeat: Heartbeat | undefined;
  /** Whichever wait applies now: the backoff, the handshake, the next heartbeat or the close. */
  #timer: Cancel | undefined;
  #wasClockSwapped = markClock();
  #ticker: Cancel | undefined;
  #failures = 0;
  #silentBeats = 0;
  /** Only whole messages are heard. This grows, or one too large for a slow link would never come. */
  #allowedBeats = SILENT_BEATS;
  #openedAt: number | undefined;
  #awakeAt = 0;
  /** Since when the link may be dead, after sleep or a change of network. */
  #doubtedSince: number | undefined;
  /** How many ticks have passed in silence while a probe is unanswered. */
  #silentTicks: number | undefined;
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
    try {
      this.#dial();
    } catch (cause) {
      throw failure('INVALID', 'The URL must be ws:// or wss://.', cause);
    }
    globalThis.addEventListener?.('online', this.#onOnline);
  }

  /** The handshake is done. With a `heartbeat`, a silent link is given up. */
  established(heartbeat?: Heartbeat): void {
    this.#timer?.();
    this.#heartbeat = heartbeat;
    this.#openedAt = this.#awakeAt = now();
    this.#ticker = startTicker(TICK, this.#tick);
    if (heartbeat) this.#watchBeats(heartbeat);
    this.#events.opened();
  }

  madeProgress(): void {
    this.#failures = 0;
    this.#allowedBeats = SILENT_BEATS;
  }

  /** The server has shown that the link works. */
  confirmAlive(): void {
    this.#doubtedSince = this.#silentTicks = undefined;
  }

  /** Ends a backoff that was set on another clock, such as a fake one that has been removed. */
  followClock(): void {
    if (!this.#socket && this.#wasClockSwapped()) this.#redial();
  }

  /** Gives this socket up, and tries again. */
  drop(why: ActorwireError): void {
    this.#noticeSleep();
    const since = this.#doubtedSince ?? now();
    if (now() - (this.#openedAt ?? Infinity) >= STABLE_AFTER) this.#failures = 0;
    this.#abandon();
    if (this.#onClosed) return this.#onClosed();
    this.#after(this.#backoff(this.#failures++), this.#redial);
    this.#events.lost(why, since);
  }

  /** Gives up for good. */
  refuse(why: ActorwireError): void {
    this.#abandon();
    if (this.#onClosed) this.#onClosed();
    else this.#events.refused(why);
  }

  close(why: ActorwireError): Promise<void> {
    globalThis.removeEventListener?.('online', this.#onOnline);
    return new Promise((resolve) => {
      this.#onClosed = resolve;
      const end = (): void => this.drop(why);
      if (!this.#socket || this.#openedAt === undefined) return end();
      this.#after(CLOSE_TIMEOUT, end);
      this.#dialect.sayGoodbye(this.#socket);
    });
  }

  readonly #onOnline = (): void => {
    if (this.#openedAt === undefined) return this.#redial();
    this.#noticeSleep();
    this.#doubt(now());
  };

  readonly #redial = (): void => {
    this.#abandon();
    try {
      this.#dial();
    } catch (cause) {
      this.drop(failure('UNAVAILABLE', 'No socket could be opened.', cause));
    }
  };

  #dial(): void {
    const dialect = this.#dialect;
    const socket = (this.#socket = this.#createSocket(this.#url, dialect.protocols));
    // Inflating may be asynchronous, and whatever follows such a message waits for it.
    let backlog: Promise<void> | undefined;
    const inOrder = <T>(value: T | Promise<T>, act: (value: T) => void): void => {
      const run = (ready: T): void => void (socket === this.#socket && act(ready));
      if (!backlog && !(value instanceof Promise)) return run(value);
      const last = (backlog = Promise.all([value, backlog]).then(([ready]) => {
        if (backlog === last) backlog = undefined;
        run(ready);
      }, corrupt));
    };
    const corrupt = (cause: unknown): void => {
      if (socket === this.#socket) this.drop(failure('PROTOCOL', 'A message is corrupt.', cause));
    };
    const receive = (data: unknown): void => dialect.received(data);
    let detail = '';
    socket.binaryType = 'arraybuffer';
    socket.addEventListener('open', () => inOrder(socket, () => dialect.socketOpened(socket)));
    socket.addEventListener('message', ({ data }) => {
      if (socket !== this.#socket) return;
      this.#silentBeats = 0;
      this.#silentTicks &&= 0;
      this.#noticeSleep();
      if (typeof data === 'string' || dialect.isPlain) return inOrder(data, receive);
      let message;
      try {
        message = inflate(data as ArrayBuffer);
      } catch (cause) {
        return corrupt(cause);
      }
      inOrder(message, receive);
    });
    socket.addEventListener(
      'error',
      (event: { message?: string }) => (detail = event.message ?? ''),
    );
    socket.addEventListener('close', ({ code, reason }) =>
      inOrder(code, () => {
        const why = closeError(code, reason, detail, dialect);
        if (why.code === 'UNAVAILABLE' || why.code === 'TOO_LARGE') this.drop(why);
        else this.refuse(why);
      }),
    );
    this.#after(this.#handshakeTimeout, () =>
      this.drop(failure('TIMEOUT', `Not connected within handshakeTimeout.${dialect.hint ?? ''}`)),
    );
  }

  /** Beats are counted rather than time, so that a hidden tab whose timers are slow is never misjudged. */
  #watchBeats(heartbeat: Heartbeat): void {
    this.#after(heartbeat.period, () => {
      if (++this.#silentBeats < this.#allowedBeats) {
        heartbeat.beat();
        return this.#watchBeats(heartbeat);
      }
      this.drop(failure('TIMEOUT', 'The server fell silent.'));
      this.#allowedBeats *= 2;
    });
  }

  readonly #tick = (): void => {
    this.#noticeSleep();
    if (this.#silentTicks !== undefined && ++this.#silentTicks >= PROBE_TICKS) {
      this.drop(failure('TIMEOUT', 'The server did not answer after a pause.'));
    }
  };

  #noticeSleep(): void {
    if (this.#openedAt === undefined) return;
    const since = this.#awakeAt;
    this.#awakeAt = now();
    if (this.#awakeAt - since <= 2 * TICK) return;
    // The server has had no time to answer an earlier probe.
    this.#silentTicks &&= 0;
    this.#doubt(since);
    this.#events.woke(since);
  }

  #doubt(since: number): void {
    const heartbeat = this.#heartbeat;
    this.#doubtedSince ??= since;
    if (!heartbeat || this.#silentTicks !== undefined) return;
    const serverGaveUp = now() - since > heartbeat.period * SILENT_BEATS;
    if (heartbeat.probe() || serverGaveUp) this.#silentTicks = 0;
  }

  #abandon(): void {
    const socket = this.#socket;
    this.#timer?.();
    this.#ticker?.();
    this.#socket = this.#openedAt = this.#heartbeat = undefined;
    this.confirmAlive();
    if (socket?.terminate) socket.terminate();
    else socket?.close(CLOSE_LINK_LOST);
    this.#dialect.socketLost();
  }

  #after(delay: number, action: () => void): void {
    this.#timer?.();
    this.#wasClockSwapped = markClock();
    this.#timer = startTimer(delay, action);
  }
}
