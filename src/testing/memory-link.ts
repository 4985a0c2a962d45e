import { createServer, type Server } from 'node:http';
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
// eslint-disable-next-line no-restricted-imports -- Only ws can open a client over a given stream.
import { WebSocket } from 'ws';
import type { ClientSocket } from '../client/socket.js';
import { captureContext, detachedContext } from '../core/async-context.js';
import { failure } from '../core/errors.js';
import { duplexPair } from './duplex-pair.js';

/** Joins clients to a server with no port. The real handshake and frames cross it, in memory. */
export class MemoryLink {
  readonly #ends = new Set<Duplex>();
  #isCut = false;

  /** The URL for `connect`. Append the server's `path`, if it has one. */
  readonly url: string = 'ws://memory.invalid';
  /** The `server` option of `StatusWs.listen`. */
  readonly server: Server;

  /** @param server - Another link's `server`, for clients that are to be cut off separately. */
  constructor(server: Server = createServer()) {
    this.server = server;
  }

  /** The `createSocket` option of `connect`. Call it yourself for a bare WebSocket. */
  readonly createSocket = (url: string, protocols: string[] = []): ClientSocket =>
    new WebSocket(url, protocols, { createConnection: () => this.#dial() as Socket });

  /** Breaks every connection, losing what is on its way, and refuses new ones until `restore`. */
  cut(): void {
    this.#isCut = true;
    for (const end of this.#ends) end.destroy();
  }

  /** Lets connections through again. A client comes back at its next attempt. */
  restore(): void {
    this.#isCut = false;
  }

  #dial(): Duplex {
    if (this.#isCut) return refusingStream();
    // As over a network, the server must not see the async context of the client.
    const serverContext = detachedContext();
    const [near, far] = duplexPair(captureContext(), serverContext);
    for (const end of [near, far]) this.#ends.add(end.once('close', () => this.#ends.delete(end)));
    serverContext.runInAsyncScope(() => this.server.emit('connection', far));
    return near;
  }
}

/** A stream that fails at its first write. The HTTP client does not listen for errors before that. */
function refusingStream(): Duplex {
  return new Duplex({
    read() {},
    write: (_chunk, _encoding, done) => done(failure('UNAVAILABLE', 'The memory link is cut.')),
  });
}
