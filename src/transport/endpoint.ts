import type { IncomingMessage, RequestListener, Server, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import { WebSocketServer } from 'ws';
import { CLOSE_DENIED, CLOSE_GOING_AWAY } from '../channel/protocol.js';
import { microtask, startTicker, startTimer } from '../core/env.js';
import { failure, type Report } from '../core/errors.js';
import type { ExposedError } from '../core/exposure.js';
import type { Cancel } from '../core/sink.js';
import { HttpCalls, type HttpService } from './http/calls.js';
import { isUnder } from './http/route.js';
import type { Link } from './link.js';
import { endpointLimits, type EndpointLimits, type ListenOptions } from './listen-options.js';
import { listenForUpgrades, urlOf } from './http-host.js';
import { originCheck, type OriginCheck } from './origin.js';
import { Refusals, type RefusalCounts } from './refusals.js';
import { refuseUpgrade, Upgrade, type UpgradeOwner } from './ws/upgrade.js';
import { claim, isBeingRead, routeUpgrades } from './ws/upgrade-routes.js';
import type { StreamLink } from './stream-link.js';
import type { Socket } from './ws/socket.js';

/** What is served at an endpoint. */
export interface EndpointService {
  /** The one subprotocol that is agreed to, if a client offers it. */
  readonly protocol?: string;
  readonly report: Report;
  /** Must call `accept` or `refuse`. The origin and the number of connections were checked before. */
  upgrade(upgrade: Upgrade): void;
  /** Without this, only upgrades are served. */
  readonly http?: HttpService | undefined;
}

export const CLOSING = 'The server is closing.';
// A full server still takes this many TCP connections, so that it can answer them with 503.
const SPARE_SOCKETS = 1024;
// Proxies keep an idle connection for a minute, and one that is closed under them can cost a request.
const KEEP_ALIVE = 65_000;

/** The connections at one address and path: upgrades, HTTP calls, limits, heartbeats and closing. */
export class Endpoint implements UpgradeOwner {
  readonly limits: EndpointLimits;
  readonly report: Report;
  readonly handshaker: WebSocketServer;
  /** Live counts. A service adds the refusals that it makes itself for the same causes. */
  readonly refusals: RefusalCounts;
  readonly #refusals: Refusals;
  readonly #checkOrigin: OriginCheck;
  readonly #options: ListenOptions;
  readonly #service: EndpointService;
  readonly #upgrades = new Set<Upgrade>();
  /** The sockets, and the links of the fallback. */
  readonly #links = new Set<StreamLink>();
  readonly #calls: HttpCalls;
  #isClosed = false;
  #server: Server | undefined;
  #url: string | undefined;
  #unroute: (() => void) | undefined;
  #heartbeat: Cancel | undefined;
  #onEmpty: (() => void) | undefined;

  /** Throws `INVALID` for a bad option. Nothing is opened until `listen`. */
  constructor(options: ListenOptions, service: EndpointService) {
    const { protocol } = service;
    this.limits = endpointLimits(options);
    this.report = service.report;
    this.#refusals = new Refusals(service.report);
    this.refusals = this.#refusals.counts;
    this.#checkOrigin = originCheck(options.origins);
    this.#options = options;
    this.#service = service;
    this.#calls = new HttpCalls(service.http, {
      limits: this.limits,
      report: this.report,
      checkOrigin: this.#checkOrigin,
      refusals: this.#refusals,
      noRoom: () => this.#noRoom(),
      adopt: (link) => this.#links.add(link),
      release: (link) => this.release(link),
      released: () => this.#noteIfEmpty(),
    });
    this.handshaker = new WebSocketServer({
      noServer: true,
      clientTracking: false,
      perMessageDeflate: false,
      maxPayload: this.limits.maxMessageSize,
      handleProtocols: (offered) =>
        protocol !== undefined && offered.has(protocol) ? protocol : false,
    });
  }

  get url(): string {
    this.#url = (this.#server && urlOf(this.#server, this.#options.path)) ?? this.#url;
    if (this.#url !== undefined) return this.#url;
    const when = this.#options.noServer
      ? 'with noServer'
      : 'until the HTTP server listens on a port';
    throw failure('UNAVAILABLE', `There is no url ${when}.`);
  }

  async listen(): Promise<void> {
    if (!this.#options.noServer) await this.#attach();
    this.#heartbeat = startTicker(
      this.limits.heartbeat,
      () => this.#links.forEach((link) => link.beat()),
      true,
    );
  }

  /** Takes one upgrade, whatever its path. It never throws, and explains a refusal on `errors$`. */
  handleUpgrade(request: IncomingMessage, stream: Duplex, head: Buffer): void {
    if (!claim(stream) || isBeingRead(stream)) return this.#refusals.clashed(request);
    // The client may have left while the host was deciding.
    if (!stream.writable) return;
    const noRoom = this.#noRoom();
    if (noRoom) return refuseUpgrade(stream, 503, noRoom.message);
    const upgrade = new Upgrade(request, stream, head, this, this.#refusals);
    this.#upgrades.add(upgrade);
    // The server's other listeners run first, so that we never answer what one of them has taken.
    microtask(() => this.#admit(upgrade));
  }

  /** Answers one HTTP request, wherever its route is mounted. It never throws. */
  handleRequest(request: IncomingMessage, response: ServerResponse, body: unknown): void {
    this.#calls.take(request, response, body);
  }

  /** Gives a POST of the fallback, which another node has received, to its link. Gives its status. */
  deliver(post: string): number {
    return this.#calls.links.deliver(post);
  }

  /**
   * Stops accepting, and resolves when every socket and call has ended, or was cut at `closeTimeout`.
   * @param closeLink - Closes one link, now or soon. The default says 1001 at once.
   */
  async close(
    closeLink = (link: Link): void => link.close(CLOSE_GOING_AWAY, CLOSING),
  ): Promise<void> {
    this.#isClosed = true;
    // Calls must get their answers, and links of the fallback their POSTs, before the server stops.
    const stopped = this.#calls.isIdle ? this.#stopListening() : undefined;
    this.#heartbeat?.();
    for (const upgrade of this.#upgrades) upgrade.refuse(503, CLOSING);

    const cancelDeadline = startTimer(this.limits.closeTimeout, () => {
      this.#links.forEach((link) => link.terminate());
      this.#calls.terminate();
    });
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
      this.#noteIfEmpty();
      this.#links.forEach((link) => closeLink(link));
    });
    cancelDeadline();
    await (stopped ?? this.#stopListening());
  }

  decided(upgrade: Upgrade, socket: Socket | undefined): void {
    this.#upgrades.delete(upgrade);
    if (socket) this.#links.add(socket);
  }

  release(link: StreamLink): void {
    this.#links.delete(link);
    this.#noteIfEmpty();
  }

  #noteIfEmpty(): void {
    if (this.#links.size + this.#calls.size === 0) this.#onEmpty?.();
  }

  #noRoom(): ExposedError | undefined {
    if (this.#isClosed) return { code: 'UNAVAILABLE', message: CLOSING };
    const count = this.#links.size + this.#upgrades.size + this.#calls.size;
    if (count < this.limits.maxConnections) return undefined;
    const { code, message } = this.#refusals.full();
    return { code, message };
  }

  #stopListening(): Promise<unknown> {
    const own = this.#options.server ? undefined : this.#server;
    const stopped = new Promise((resolve) => (own ? own.close(resolve) : resolve(undefined)));
    own?.closeAllConnections();
    this.#unroute?.();
    return stopped;
  }

  async #attach(): Promise<void> {
    const {
      server: borrowed,
      port = 0,
      host = '127.0.0.1',
      path = borrowed && '/',
    } = this.#options;
    const { http } = this.#service;
    const onRequest: RequestListener = (request, response) =>
      this.#calls.take(request, response, undefined, isUnder(path, request));
    const server =
      borrowed ?? (await listenForUpgrades(port, host, this.report, http && onRequest));
    if (!borrowed) {
      // A client of the fallback has one connection for its response, and one for its POSTs.
      server.maxConnections = this.limits.maxConnections * (http ? 2 : 1) + SPARE_SOCKETS;
      server.keepAliveTimeout = KEEP_ALIVE;
    }
    this.#server = server;
    this.#url = urlOf(server, this.#options.path);
    this.#unroute = routeUpgrades(server, {
      path,
      protocol: this.#service.protocol,
      refusals: this.#refusals,
      handleUpgrade: (request, stream, head) => this.handleUpgrade(request, stream, head),
      takeRequest: (request, response) => {
        const isOurs = http !== undefined && isUnder(path, request);
        if (isOurs) onRequest(request, response);
        return isOurs;
      },
    });
  }

  #admit(upgrade: Upgrade): void {
    if (!upgrade.confirmWaiting()) return;
    const refusal = this.#checkOrigin(upgrade.request);
    if (!refusal) return this.#service.upgrade(upgrade);

    // Browsers hide an HTTP status, so our own client is told in a close frame, and stops trying.
    const { protocol } = this.#service;
    if (protocol === undefined || !upgrade.protocols.includes(protocol))
      upgrade.refuse(403, refusal.message);
    else upgrade.accept((socket) => socket.close(CLOSE_DENIED, refusal.message));
    this.#refusals.forbiddenOrigin(refusal);
  }
}
