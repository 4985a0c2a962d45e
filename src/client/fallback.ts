/*
 * Chooses between a WebSocket and HTTP, anew for each connection. A failed upgrade looks the same
 * whether a proxy refused it or the server is down, so HTTP is chosen only once the server has
 * greeted over it, and a WebSocket has had its chance after that.
 */
import { startTimer } from '../core/env.js';
import { failure, type ActorwireError, type Report } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import { HttpSocket, type Fetch } from './http-socket.js';
import type { Dial, Link, LinkListener, LinkProfile, Transport } from './link.js';
import type { Fallback } from './options.js';
import { dialError } from './refusals.js';
import { socketLink } from './socket-link.js';

/** How the fallback makes its requests. */
export interface HttpFallbackOptions {
  /**
   * Makes each request. Use it to add headers, or to watch the wire.
   * @default the runtime's fetch
   */
  readonly fetch?: ((url: string, init: RequestInit) => Promise<Response>) | undefined;
}

// A WebSocket has this long by itself, and then this long again from when the server is known to be up.
const HEAD_START = 2000;
const LAST_CHANCE = 1000;

/** For the `fallback` option of `connect`: goes on over HTTP where WebSockets are blocked. The server needs `http: true`. */
export function httpFallback(options: HttpFallbackOptions = {}): Fallback {
  const request: Fetch = options.fetch ?? ((url, init) => fetch(url, init));
  return { kind: 'http', dialer: (url, socket, report) => dialer(url, socket, request, report) };
}

function dialer(address: string, websocket: Dial, request: Fetch, report: Report): Dial {
  const url = httpUrlOf(address);
  let last: Transport = 'websocket';
  let explained: string | undefined;
  // A mistake in the setup fails every attempt, so it is told only once in a row.
  const explain = (problem: string): void => {
    if (problem !== explained) report(failure('PROTOCOL', `The HTTP fallback ${problem}`));
    explained = problem;
  };
  const http: Dial = (profile, listener) =>
    socketLink(() => new HttpSocket(url, request, explain), profile, listener);
  return (profile, listener) => {
    const race: Race = new Race({ websocket, http }, last, profile, {
      ...listener,
      opened: () => {
        last = race.transport;
        listener.opened();
      },
    });
    return race;
  };
}

function httpUrlOf(address: string): URL {
  try {
    const { href } = new URL(address, globalThis.location?.href);
    if (/^(ws|http)s?:/.test(href)) return new URL(href.replace(/^ws/, 'http'));
  } catch {
    // It is refused below, as a WebSocket would refuse it.
  }
  throw dialError(new SyntaxError(address));
}

/** One attempt to connect, by both transports. It becomes the link that wins. */
class Race implements Link {
  readonly #links: { [Name in Transport]?: Link | undefined } = {};
  readonly #failures: { [Name in Transport]?: ActorwireError } = {};
  #winner: Link | undefined;
  /** Lets HTTP win. It is set from the server's greeting over HTTP, while a WebSocket has its last chance. */
  #settleForHttp: (() => void) | undefined;
  #cancelTimer: Cancel;
  transport: Transport = 'websocket';

  /** @param last - After a connection by HTTP, a WebSocket is still tried first, but is not waited for as long. */
  constructor(
    private readonly dials: Readonly<Record<Transport, Dial>>,
    private readonly last: Transport,
    private readonly profile: LinkProfile,
    private readonly listener: LinkListener,
  ) {
    const headStart = last === 'http' ? LAST_CHANCE : HEAD_START;
    this.#cancelTimer = startTimer(headStart, () => this.#dial('http'));
    this.#dial('websocket');
  }

  buffered(): number {
    return this.#winner?.buffered() ?? 0;
  }

  send(text: string): void {
    this.#winner?.send(text);
  }

  close(): void {
    this.#winner?.close();
  }

  abandon(): void {
    this.#dropLosers();
    this.#winner?.abandon();
  }

  /** A link counts from its first message, since a proxy may accept an upgrade and then pass nothing on. */
  #dial(transport: Transport): void {
    const { listener } = this;
    const lost = (why: ActorwireError): void =>
      this.#winner ? listener.lost(why) : this.#failed(transport, why);
    try {
      this.#links[transport] = this.dials[transport](this.profile, {
        opened: () => {},
        received: (message) =>
          this.#winner ? listener.received(message) : this.#greeted(transport, message),
        lost,
        // A proxy that drops the subprotocol makes the server look foreign.
        refused: (why) => (this.#winner || why.code !== 'PROTOCOL' ? listener.refused : lost)(why),
      });
    } catch (error) {
      // The runtime may have no WebSocket, or the page's policy may forbid one.
      lost(error as ActorwireError);
    }
  }

  #greeted(transport: Transport, greeting: unknown): void {
    const win = (): void => {
      this.#winner = this.#links[transport];
      this.#links[transport] = undefined;
      this.transport = transport;
      this.#dropLosers();
      this.listener.opened();
      this.listener.received(greeting);
    };
    if (transport === 'websocket' || this.last === 'http') return win();
    if (this.#settleForHttp) return;
    this.#settleForHttp = win;
    this.#cancelTimer = startTimer(LAST_CHANCE, win);
    if (!this.#links.websocket) this.#dial('websocket');
  }

  #failed(transport: Transport, why: ActorwireError): void {
    const [links, failures] = [this.#links, this.#failures];
    links[transport]?.abandon();
    links[transport] = undefined;
    failures[transport] = why;
    this.#cancelTimer();
    if (transport === 'http') this.#settleForHttp = undefined;
    if (this.#settleForHttp) return this.#settleForHttp();
    if (links.http) return;
    if (links.websocket) {
      // An upgrade that is never answered must not keep the client from a server that is back.
      this.#cancelTimer = startTimer(HEAD_START, () => this.#dial('http'));
      return;
    }
    if (!failures.http) return this.#dial('http');
    const message = `${failures.websocket?.message} Over HTTP: ${failures.http.message}`;
    this.listener.lost(failure('UNAVAILABLE', message));
  }

  #dropLosers(): void {
    this.#cancelTimer();
    for (const link of Object.values(this.#links)) link?.abandon();
    this.#links.websocket = this.#links.http = undefined;
  }
}
