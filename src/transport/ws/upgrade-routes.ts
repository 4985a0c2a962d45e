import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import { startTimer } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import { quote } from '../../core/text.js';
import { pathOf, type Refusals } from '../refusals.js';
import { ignoreErrors, protocolsOf, refuseUpgrade } from './upgrade.js';

/** An endpoint, as the router of its HTTP server sees it. */
export interface Route {
  /** Without one, the route takes every path. */
  readonly path: string | undefined;
  /** The subprotocol by which its clients can be recognised at a wrong path. */
  readonly protocol: string | undefined;
  readonly refusals: Refusals;
  handleUpgrade(request: IncomingMessage, stream: Duplex, head: Buffer): void;
  /** Is offered the requests of a server that has no other listener for them. Gives whether it took one. */
  takeRequest(request: IncomingMessage, response: ServerResponse): boolean;
}

// How long other listeners get to take an upgrade before its path counts as a mistake.
const GRACE = 1000;
// The key is global, so that the ESM and CJS builds see each other's claims.
const CLAIMED = Symbol.for('actorwire.upgrade');
type Claimable = Duplex & { [CLAIMED]?: true };

const routers = new WeakMap<Server, Router>();

/** Takes the upgrades at one path, and leaves the rest to others. Returns how to stop. */
export function routeUpgrades(server: Server, route: Route): () => void {
  const router = routers.get(server) ?? new Router(server);
  routers.set(server, router);
  router.add(route);
  return () => router.remove(route);
}

/** Marks a stream as taken by an endpoint. Gives `false` if one has taken it before. */
export function claim(stream: Claimable): boolean {
  if (stream[CLAIMED]) return false;
  return (stream[CLAIMED] = true);
}

/** Whether something, such as another WebSocket server, is reading from an upgraded stream. */
export function isBeingRead(stream: Duplex): boolean {
  return stream.readableFlowing === true && stream.listenerCount('data') > 0;
}

/** Gives the upgrades of one HTTP server to its endpoints, and tells them of those that go astray. */
class Router {
  readonly #routes = new Map<string | undefined, Route>();
  /** Only one stray upgrade is watched at a time, which is enough to explain a mistake. */
  #strayTimer: Cancel | undefined;

  constructor(private readonly server: Server) {}

  add(route: Route): void {
    if (this.#routes.has(route.path))
      throw failure('INVALID', `The path ${quote(route.path ?? '')} is in use on this server.`);
    if (this.#routes.size === 0) {
      // An endpoint must see the stream before other listeners do, to tell whether they answer.
      this.server.prependListener('upgrade', this.#onUpgrade);
      this.server.prependListener('request', this.#onRequest);
    }
    this.#routes.set(route.path, route);
  }

  remove(route: Route): void {
    this.#routes.delete(route.path);
    if (this.#routes.size > 0) return;
    this.server.off('upgrade', this.#onUpgrade).off('request', this.#onRequest);
    this.#strayTimer?.();
    this.#strayTimer = undefined;
  }

  readonly #onUpgrade = (request: IncomingMessage, stream: Duplex, head: Buffer): void => {
    const route = this.#routeAt(request);
    if (route) return route.handleUpgrade(request, stream, head);
    if (this.server.listenerCount('upgrade') > 1) return this.#watchStray(request, stream);
    // With no other listener, Node would leave the connection open for good.
    refuseUpgrade(stream, 404, 'No WebSocket is served at this path.');
    if (asksForWebSocket(request)) reportWrongPath([...this.#routes.values()], request);
  };

  readonly #onRequest = (request: IncomingMessage, response: ServerResponse): void => {
    if (this.server.listenerCount('request') === 1) {
      for (const route of this.#routes.values()) if (route.takeRequest(request, response)) return;
    }
    // A proxy that drops `Upgrade` turns a handshake into a request that still has its other headers.
    if (!asksForWebSocket(request)) return;
    const route = this.#routeAt(request);
    for (const { refusals } of route ? [route] : this.#routesSpeakingTo(request))
      refusals.notUpgraded(request);
  };

  #watchStray(request: IncomingMessage, stream: Claimable): void {
    // It may be that no other listener takes the stream either.
    ignoreErrors(stream);
    if (this.#strayTimer || this.#routesSpeakingTo(request).length === 0) return;
    this.#strayTimer = startTimer(
      GRACE,
      () => {
        this.#strayTimer = undefined;
        if (!stream[CLAIMED] && !isBeingRead(stream))
          reportWrongPath(this.#routesSpeakingTo(request), request);
      },
      true,
    );
  }

  #routeAt(request: IncomingMessage): Route | undefined {
    return this.#routes.get(pathOf(request)) ?? this.#routes.get(undefined);
  }

  #routesSpeakingTo(request: IncomingMessage): Route[] {
    const offered = protocolsOf(request);
    return [...this.#routes.values()].filter(
      ({ protocol }) => protocol && offered.includes(protocol),
    );
  }
}

function asksForWebSocket({ headers }: IncomingMessage): boolean {
  return headers['sec-websocket-key'] !== undefined;
}

function reportWrongPath(routes: readonly Route[], request: IncomingMessage): void {
  for (const { refusals, path = '/' } of routes) refusals.wrongPath(request, path);
}
