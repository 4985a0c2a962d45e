/*
 * Keeps one link to the server open: it dials, watches for silence and for sleep, and dials again
 * with backoff. A dialect speaks over the link, and says when its handshake is done. Each event that
 * this machine tells may close the client, so the state changes before the event is told.
 */
import { SILENT_BEATS } from '../channel/protocol.js';
import { createBackoff } from '../core/backoff.js';
import { clockFollower } from '../core/clock.js';
import { startTicker, startTimer } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { advance, type Transitions } from '../core/machine.js';
import { checkPeriod } from '../core/options.js';
import { Retrier } from '../core/retrier.js';
import type { Cancel } from '../core/sink.js';
import { now } from './clock.js';
import type { Dial, Link, LinkProfile, Transport } from './link.js';
import type { ConnectOptions } from './options.js';

/** One dialect's side of a connection. */
export interface Dialect extends LinkProfile {
  linkOpened(link: Link): void;
  received(message: unknown): void;
  linkLost(): void;
  /** Sends what is waiting and starts an orderly close. */
  sayGoodbye(): void;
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

type State = 'backingOff' | 'dialing' | 'open' | 'probing' | 'closing' | 'closed';
type Event = 'dial' | 'establish' | 'probe' | 'confirm' | 'lose' | 'refuse' | 'close';

const TRANSITIONS: Transitions<State, Event> = {
  // There is no link, and the retrier waits.
  backingOff: { dial: 'dialing', close: 'closed' },
  // The link or the dialect's handshake is not ready yet. A change of network dials anew.
  dialing: {
    dial: 'dialing',
    establish: 'open',
    lose: 'backingOff',
    refuse: 'closed',
    close: 'closed',
  },
  open: { probe: 'probing', lose: 'backingOff', refuse: 'closed', close: 'closing' },
  // After sleep or a change of network, the server has three ticks to show that the link works.
  probing: { confirm: 'open', lose: 'backingOff', refuse: 'closed', close: 'closing' },
  // The dialect is sending what waits.
  closing: { lose: 'closed', refuse: 'closed' },
  // The client closes after a refusal, and a subscriber may close it just before a loss is told.
  closed: { lose: 'closed', close: 'closed' },
};

/** The timers of one link, which all end with it. */
type LinkTimers = {
  /** Gives up an attempt that is still dialing. */
  handshake?: Cancel;
  /** Counts a silent beat while the link is open or probing. */
  heartbeat?: Cancel;
  /** Notices sleep, and counts the wait for a probe's answer. */
  tick?: Cancel;
  /** Cuts a link that is still closing. */
  goodbye?: Cancel;
};

// A connection that neither lasts this long nor carries anything new does not reset the backoff.
const STABLE_AFTER = 5000;
const CLOSE_TIMEOUT = 2000;
// A tick that comes more than this period late shows that the process has slept.
const TICK = 1000;
const PROBE_TICKS = 3;

export class ClientConnection {
  readonly #openLink: Dial;
  readonly #events: ConnectionEvents;
  readonly #retrier: Retrier;
  readonly #handshakeTimeout: number;
  readonly #timers: LinkTimers = {};
  #state: State = 'backingOff';
  #dialect!: Dialect;
  #link: Link | undefined;
  #heartbeat: Heartbeat | undefined;
  #silentBeats = 0;
  /** The silence limit doubles after each timeout, so that a large message can finish on a slow link. */
  #allowedBeats = SILENT_BEATS;
  /** How many ticks have passed in silence while probing. */
  #silentTicks = 0;
  /** When the present link's handshake was done, if it is. */
  #openedAt: number | undefined;
  #awakeAt = 0;
  /** Since when the link may be dead, after sleep or a change of network. */
  #doubtedSince: number | undefined;
  #onClosed: (() => void) | undefined;
  /** What carries the open connection, or carried the last. */
  transport: Transport = 'websocket';

  constructor(openLink: Dial, options: ConnectOptions, events: ConnectionEvents) {
    this.#openLink = openLink;
    this.#events = events;
    this.#retrier = new Retrier(createBackoff(options.backoff, { initial: 250, max: 10_000 }));
    this.#handshakeTimeout = checkPeriod('handshakeTimeout', options.handshakeTimeout ?? 15_000);
  }

  /** Throws `INVALID` if no link can be made. */
  start(dialect: Dialect): void {
    this.#dialect = dialect;
    this.#dial();
    globalThis.addEventListener?.('online', this.#onOnline);
  }

  /** The dialect's handshake is done. With a `heartbeat`, a silent link is given up. */
  established(heartbeat?: Heartbeat): void {
    this.#advance('establish');
    this.#timers.handshake?.();
    this.transport = (this.#link as Link).transport;
    this.#heartbeat = heartbeat;
    this.#openedAt = this.#awakeAt = now();
    this.#timers.tick = startTicker(TICK, this.#tick);
    if (heartbeat) this.#watchBeats(heartbeat);
    this.#events.opened();
  }

  madeProgress(): void {
    this.#retrier.reset();
    this.#allowedBeats = SILENT_BEATS;
  }

  /** The server has shown that the link works. */
  confirmAlive(): void {
    this.#doubtedSince = undefined;
    if (this.#state === 'probing') this.#advance('confirm');
  }

  /** Ends a backoff that was set on another clock, such as a fake one that has been removed. */
  readonly followClock = clockFollower(() => this.#state === 'backingOff' && this.#redial());

  /** Gives this link up, and tries again. */
  readonly drop = (why: ActorwireError): void => {
    // The backoff is set on the present clock, so an earlier swap must not end it.
    this.followClock();
    this.#noticeSleep();
    const since = this.#doubtedSince ?? now();
    if (now() - (this.#openedAt ?? Infinity) >= STABLE_AFTER) this.#retrier.reset();
    this.#advance('lose');
    this.#abandon();
    if (this.#state === 'closed') return this.#onClosed?.();
    this.#retrier.retry(this.#redial);
    this.#events.lost(why, since);
  };

  /** Gives up for good. */
  readonly refuse = (why: ActorwireError): void => {
    this.#advance('refuse');
    this.#abandon();
    if (this.#onClosed) this.#onClosed();
    else this.#events.refused(why);
  };

  close(why: ActorwireError): Promise<void> {
    globalThis.removeEventListener?.('online', this.#onOnline);
    return new Promise((resolve) => {
      this.#onClosed = resolve;
      this.#advance('close');
      if (this.#state === 'closed') return this.drop(why);
      this.#timers.heartbeat?.();
      this.#timers.goodbye = startTimer(CLOSE_TIMEOUT, () => this.drop(why));
      this.#dialect.sayGoodbye();
    });
  }

  #advance(event: Event): void {
    this.#state = advance(TRANSITIONS, this.#state, event);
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
    } catch (error) {
      const { message, cause } = error as ActorwireError;
      this.drop(failure('UNAVAILABLE', message, cause));
    }
  };

  #dial(): void {
    const dialect = this.#dialect;
    this.#advance('dial');
    const link = (this.#link = this.#openLink(dialect, {
      opened: () => dialect.linkOpened(link),
      received: (message) => {
        this.#silentBeats = this.#silentTicks = 0;
        this.#noticeSleep();
        dialect.received(message);
      },
      lost: this.drop,
      refused: this.refuse,
    }));
    this.#timers.handshake = startTimer(this.#handshakeTimeout, () =>
      this.drop(failure('TIMEOUT', `Not connected within handshakeTimeout.${dialect.hint ?? ''}`)),
    );
  }

  /** Beats are counted rather than time, so that a hidden tab whose timers are slow is never misjudged. */
  #watchBeats(heartbeat: Heartbeat): void {
    this.#timers.heartbeat = startTimer(heartbeat.period, () => {
      if (++this.#silentBeats < this.#allowedBeats) {
        this.#watchBeats(heartbeat);
        return heartbeat.beat();
      }
      this.drop(failure('TIMEOUT', 'The server fell silent.'));
      this.#allowedBeats *= 2;
    });
  }

  readonly #tick = (): void => {
    this.#noticeSleep();
    if (this.#state === 'probing' && ++this.#silentTicks >= PROBE_TICKS) {
      this.drop(failure('TIMEOUT', 'The server did not answer after a pause.'));
    }
  };

  #noticeSleep(): void {
    if (this.#openedAt === undefined) return;
    const since = this.#awakeAt;
    this.#awakeAt = now();
    if (this.#awakeAt - since <= 2 * TICK) return;
    // While the process slept, the server had no time to answer an earlier probe.
    this.#silentTicks = 0;
    this.#doubt(since);
    this.#events.woke(since);
  }

  #doubt(since: number): void {
    const heartbeat = this.#heartbeat;
    this.#doubtedSince ??= since;
    if (!heartbeat || this.#state !== 'open') return;
    const serverGaveUp = now() - since > heartbeat.period * SILENT_BEATS;
    this.#silentTicks = 0;
    if (heartbeat.probe() || serverGaveUp) this.#advance('probe');
  }

  #abandon(): void {
    const link = this.#link;
    this.#retrier.cancel();
    for (const cancel of Object.values(this.#timers)) cancel();
    this.#link = this.#openedAt = this.#heartbeat = this.#doubtedSince = undefined;
    link?.abandon();
    this.#dialect.linkLost();
  }
}
