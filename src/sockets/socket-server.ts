import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Observable } from 'rxjs';
import { failure, type ActorwireError } from '../core/errors.js';
import { exposed, httpStatusOf } from '../core/exposure.js';
import { ErrorStream } from '../core/error-stream.js';
import { Endpoint } from '../transport/endpoint.js';
import type { Upgrade } from '../transport/upgrade.js';
import { handlerOf, type Handler } from './handler.js';
import { socketLimits, type SocketFactory, type SocketServerOptions } from './options.js';
import { SocketConnection, type ConnectionSettings } from './connection.js';

/** Serves bare WebSockets, with a function, a service or an actor for each connection. */
export class SocketServer {
  readonly #errors = new ErrorStream();
  readonly #endpoint: Endpoint;
  readonly #settings: ConnectionSettings;
  /** A promise for each handler that is still running. A handler may outlive its socket. */
  readonly #serving = new Set<Promise<void>>();
  #closing: Promise<void> | undefined;

  /** Failed factories and handlers, and peers that broke a limit. They are logged if no one listens. */
  readonly errors$: Observable<ActorwireError> = this.#errors.errors$;

  private constructor(options: SocketServerOptions<unknown>, factory: SocketFactory<unknown>) {
    const { report } = this.#errors;
    const { state, onError } = options;
    this.#settings = { limits: socketLimits(options), report, onError };
    this.#endpoint = new Endpoint(options, {
      report,
      upgrade: (upgrade) => void this.#admit(upgrade, factory, state),
    });
  }

  /** Listens on a port of its own, or at a path of an existing server. */
  static async listen<State = undefined>(
    options: SocketServerOptions<State>,
    factory: SocketFactory<NoInfer<State>>,
  ): Promise<SocketServer> {
    const server = new SocketServer(options, factory as SocketFactory<unknown>);
    await server.#endpoint.listen();
    return server;
  }

  /** Where a client on this machine connects. */
  get url(): string {
    return this.#endpoint.url;
  }

  /** Takes an upgrade that the settings has routed here, whatever its path. See the option `noServer`. */
  handleUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    this.#endpoint.handleUpgrade(request, socket, head);
  }

  /** Says 1001 to every peer, and resolves when every handler has stopped. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #admit(upgrade: Upgrade, factory: SocketFactory<unknown>, state: unknown): Promise<void> {
    let handler;
    try {
      if (this.#serving.size >= this.#endpoint.limits.maxConnections)
        throw failure('OVERLOADED', 'As many handlers as maxConnections are still running.');
      const made = await factory({ request: upgrade.request, state });
      if (!made) return upgrade.refuse(403, 'The connection was refused.');
      handler = handlerOf(made);
    } catch (error) {
      return this.#refuse(upgrade, error);
    }
    const serving = this.#serve(upgrade, handler);
    this.#serving.add(serving);
    await serving;
    this.#serving.delete(serving);
  }

  async #serve(upgrade: Upgrade, handler: Handler): Promise<void> {
    let done: Promise<void> | undefined;
    upgrade.accept((socket) => (done = new SocketConnection(socket, handler, this.#settings).done));
    await done;
    // The handler is stopped even if the peer left, or the server closed, while the factory ran.
    await handler.stop?.(this.#settings.limits.stopTimeout);
  }

  #refuse(upgrade: Upgrade, error: unknown): void {
    const { code = '', message = 'The server failed.' } = exposed(error) ?? {};
    const status = httpStatusOf(code);
    upgrade.refuse(status, message);
    if (status < 500) return;
    const what = `A connection was refused with ${status}.`;
    this.#errors.report(failure(status === 500 ? 'FAILED' : code, what, error));
  }

  async #close(): Promise<void> {
    await this.#endpoint.close();
    await Promise.all(this.#serving);
    this.#errors.complete();
  }
}
