import type { IncomingMessage, ServerResponse } from 'node:http';
import { microtask } from '../../core/env.js';
import type { ExposedError } from '../../core/exposure.js';
import type { Link } from '../link.js';
import type { OriginCheck } from '../origin.js';
import type { Refusals } from '../refusals.js';
import type { LinkOwner, StreamLink } from '../stream-link.js';
import { HttpCall } from './call.js';
import { HttpLinks, type Forwarding } from './links.js';
import { METHODS, routeOf, type CallRoute } from './route.js';

/** What is served by HTTP at an endpoint. */
export interface HttpService {
  /** Must answer. The method, the origin and the number of connections were checked before. */
  call(call: HttpCall, route: CallRoute): void;
  /** A client has opened a link of the fallback. */
  link(link: Link, request: IncomingMessage): void;
  /** `undefined` on a node that has no backplane. */
  forwarding(): Forwarding | undefined;
}

/** An endpoint, as its calls see it. */
export interface CallHost extends LinkOwner {
  readonly checkOrigin: OriginCheck;
  readonly refusals: Refusals;
  /** Why one more connection cannot be let in, if it cannot. */
  noRoom(): ExposedError | undefined;
  adopt(link: StreamLink): void;
  /** One of the calls has ended. */
  released(): void;
}

const TURNED_OFF = 'This server takes no HTTP requests. Give it the option http: true.';
const NO_ROUTE =
  "There is no such route. Under the server's path are POST requests/NAME, GET streams/NAME and GET openapi.json.";
// A browser may keep a preflight this many seconds. The origin of each request is checked all the same.
const PREFLIGHT_AGE = '600';

/** The HTTP requests at one endpoint: routes, origins and CORS. */
export class HttpCalls {
  readonly #calls = new Set<HttpCall>();
  readonly links: HttpLinks;

  constructor(
    private readonly service: HttpService | undefined,
    private readonly host: CallHost,
  ) {
    this.links = new HttpLinks({ ...host, forwarding: () => service?.forwarding() });
  }

  /** How many calls were let in, and have not ended. */
  get size(): number {
    return this.#calls.size;
  }

  /** Whether no call and no link is open. */
  get isIdle(): boolean {
    return this.#calls.size + this.links.size === 0;
  }

  /** Answers one request. Without `isServed`, that is 404 whatever its route. */
  take(request: IncomingMessage, response: ServerResponse, body: unknown, isServed = true): void {
    // The caller may have left while the host was deciding.
    if (response.destroyed || response.headersSent) return;
    // A pipelined request is told nothing if its caller hangs up, until the answers before it have ended.
    if (response.socket === null) {
      response.once('socket', () => microtask(() => this.take(request, response, body, isServed)));
      return;
    }
    const call = new HttpCall(request, response, body, this.#release);
    const route = isServed ? routeOf(request) : undefined;
    const { service, host } = this;
    const foreign = host.checkOrigin(request);
    // Our own client must be able to read its refusal, so that it stops trying.
    if (!foreign || route?.kind === 'fallback') call.allowOrigin(request.headers.origin);
    if (!service || !route) {
      return call.fail({ code: 'INVALID', message: service ? NO_ROUTE : TURNED_OFF }, 404);
    }
    if (foreign) {
      call.fail({ code: foreign.code, message: foreign.message }, 403);
      return host.refusals.forbiddenOrigin(foreign);
    }
    const method = METHODS[route.kind];
    if (request.method === 'OPTIONS') return answerPreflight(call, method);
    if (request.method !== method) {
      const error = { code: 'INVALID', message: `This route takes only ${method}.` };
      return call.answer(405, JSON.stringify(error), { allow: `${method}, OPTIONS` });
    }
    if (route.kind === 'fallback' && route.name === 'send') return void this.links.post(call);
    const noRoom = host.noRoom();
    if (noRoom) return call.fail(noRoom);
    if (route.kind !== 'fallback') {
      this.#calls.add(call);
      return service.call(call, route);
    }
    const link = this.links.open(call);
    host.adopt(link);
    service.link(link, request);
  }

  terminate(): void {
    for (const call of this.#calls) call.terminate();
  }

  readonly #release = (call: HttpCall): void => {
    if (this.#calls.delete(call)) this.host.released();
  };
}

/** `authenticate` may read any header, so an allowed page may send any. */
function answerPreflight(call: HttpCall, method: string): void {
  call.answer(204, undefined, {
    'access-control-allow-methods': method,
    'access-control-allow-headers': call.header('access-control-request-headers') ?? '',
    'access-control-max-age': PREFLIGHT_AGE,
  });
}
