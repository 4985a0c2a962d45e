import type { IncomingMessage } from 'node:http';
import { pathOf } from '../refusals.js';

/** What the end of a request's path asks for. */
export type HttpRoute = CallRoute | RouteOf<'fallback'>;
/** A route of plain HTTP. */
export type CallRoute = RouteOf<'requests' | 'streams' | 'openapi.json'>;

interface RouteOf<Kind> {
  readonly kind: Kind;
  /** The name of the request or of the stream, or what the fallback wants: `open` or `send`. */
  readonly name: string;
  /** What stands in front of the route, which is where the server is mounted. */
  readonly base: string;
}

/** The one method of each kind of route. */
export const METHODS = {
  requests: 'POST',
  streams: 'GET',
  'openapi.json': 'GET',
  fallback: 'POST',
} as const;

const ROUTE = /\/(?:(requests|streams|fallback(?=\/(?:open|send)$))\/([^/]+)|(openapi\.json))$/;

export function routeOf(request: IncomingMessage): HttpRoute | undefined {
  const path = pathOf(request);
  const match = ROUTE.exec(path);
  if (!match) return undefined;
  const [, folder, name = '', file] = match;
  const kind = (folder ?? file) as HttpRoute['kind'];
  return { kind, name: unescaped(name), base: path.slice(0, match.index) };
}

/** Whether a request is for a route under `path`. With no path, any route counts. */
export function isUnder(path: string | undefined, request: IncomingMessage): boolean {
  const base = routeOf(request)?.base;
  return base !== undefined && (path === undefined || path === base || path === `${base}/`);
}

/** A malformed name is left as it is, and so is refused as unknown. */
function unescaped(name: string): string {
  try {
    return decodeURIComponent(name);
  } catch {
    return name;
  }
}
