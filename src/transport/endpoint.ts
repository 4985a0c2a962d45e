import type { Server } from 'node:http';
import { WebSocketServer } from 'ws';
import { CLOSE_DENIED, CLOSE_GOING_AWAY } from '../channel/protocol.js';
import { failure, type Report } from '../core/errors.js';
import { endpointLimits, type EndpointLimits, type ListenOptions } from './listen-options.js';
import { listenForUpgrades, urlOf } from './http-host.js';
import { originRefusal } from './origin.js';
import { Upgrade, type UpgradeOwner } from './upgrade.js';
import { refuseUpgrade, routeUpgrades, type UpgradeHandler } from './upgrade-routes.js';
import type { Socket } from './socket.js';

/** What is served at an endpoint. */
export interface EndpointService {
  /** The one subprotocol that is agreed to, if a client offers it. */
  readonly protocol?: string;
  readonly report: Report;
  /** Must lead to `accept` or `refuse`. The origin and the number of connections are checked by now. */
  upgrade(upgrade: Upgrade): void;
}

export const CLOSING = 'The server is closing.';
// Room on a server of its own for sockets that are about to be told that it is full.
const SPARE_SOCKETS = 1024;

/** The sockets at one address and path: upgrades, limits, heartbeats and closing. */
export class Endpoint implements UpgradeOwner {
  readonly limits: EndpointLimits;
  readonly report: Report;
  readonly handshaker: WebSocketServer;
  readonly #options: ListenOptions;
  readonly #service: EndpointService;
  readonly #upgrades = new Set<Upgrade>();
  readonly #wires = new Set<Socket>();
  #server: Server | undefined;
  #url: string | undefined;
  #unroute: (() => void) | undefined;
  #heartbeat: NodeJS.Timeout | undefined;
  #onEmpty: (() => void) | undefined;

  /** Throws `INVALID` for a bad option. Nothing is opened until `listen`. */
  constructor(options: ListenOptions, service: EndpointService) {
    const { protocol } = service;
    this.limits = endpointLimits(options);
    this.report = service.report;
    this.#options = options;
    this.#service = service;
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
    throw failure('UNAVAILABLE', 'There is no url until the HTTP server listens on a port.');
  }

  async listen(): Promise<void> {
    const {
      server: borrowed,
      port = 0,
      host = '127.0.0.1',
      path = borrowed && '/',
    } = this.#options;
    const server = borrowed ?? (await listenForUpgrades(port, host, this.report));
    if (!borrowed) server.maxConnections = this.limits.maxConnections + SPARE_SOCKETS;
    this.#server = server;
    this.#url = urlOf(server, this.#options.path);
    this.#unroute = routeUpgrades(server, path, this.#onUpgrade);
    this.#heartbeat = setInterval(
      () => this.#wires.forEach((wire) => wire.beat()),
      this.limits.heartbeat,
    );
    this.#heartbeat.unref();
  }

  /**
   * Stops accepting, and resolves when every socket has closed, or was cut at `closeTimeout`.
   * @param farewell - Leads to closing one wire. By default it says 1001 at once.
   */
  async close(
    farewell = (wire: Socket): void => wire.close(CLOSE_GOING_AWAY, CLOSING),
  ): Promise<void> {
    const own = this.#options.server ? undefined : this.#server;
    const stopped = new Promise((resolve) => (own ? own.close(resolve) : resolve(undefined)));
    own?.closeAllConnections();
    this.#unroute?.();
    clearInterval(this.#heartbeat);
    for (const upgrade of this.#upgrades) upgrade.refuse(503, CLOSING);

    const deadline = setTimeout(
      () => this.#wires.forEach((wire) => wire.terminate()),
      this.limits.closeTimeout,
    );
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
      if (this.#wires.size === 0) resolve();
      this.#wires.forEach((wire) => farewell(wire));
    });
    clearTimeout(deadline);
    await stopped;
  }

  decided(upgrade: Upgrade, wire: Socket | undefined): void {
    this.#upgrades.delete(upgrade);
    if (wire) this.#wires.add(wire);
  }

  release(wire: Socket): void {
    this.#wires.delete(wire);
    if (this.#wires.size === 0) this.#onEmpty?.();
  }

  readonly #onUpgrade: UpgradeHandler = (request, socket, head) => {
    if (this.#wires.size + this.#upgrades.size >= this.limits.maxConnections) {
      const error = failure(
        'OVERLOADED',
        'A connection was refused: the server is at maxConnections.',
      );
      this.report(error);
      return refuseUpgrade(socket, 503, error.message);
    }
    const upgrade = new Upgrade(request, socket, head, this);
    this.#upgrades.add(upgrade);
    const refusal = originRefusal(request, this.#options.origins);
    if (!refusal) return this.#service.upgrade(upgrade);

    // Browsers hide an HTTP status, so our own client is told in a close frame, and stops trying.
    const { protocol } = this.#service;
    if (protocol === undefined || !upgrade.protocols.includes(protocol))
      upgrade.refuse(403, refusal.message);
    else upgrade.accept((wire) => wire.close(CLOSE_DENIED, refusal.message));
    this.report(refusal);
  };
}
