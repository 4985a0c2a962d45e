import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Observable } from 'rxjs';
import { failure, isTransient, type ActorwireError } from '../core/errors.js';
import { exposed, httpStatusOf } from '../core/exposure.js';
import { ErrorStream } from '../core/error-stream.js';
import { Endpoint } from '../transport/endpoint.js';
import type { Upgrade } from '../transport/ws/upgrade.js';
import { handlerOf, type Handler } from './handler.js';
import { socketLimits, type SocketFactory, type SocketServerOptions } from './options.js';
import { SocketConnection, TRY_LATER, type ConnectionSettings } from './connection.js';
import type { SocketStats } from './stats.js';

/** Serves bare WebSockets, with a function, a service or an actor for each connection. */
export class SocketServer {
  readonly #errors = new ErrorStream();
  readonly #endpoint: Endpoint;
  readonly #settings: ConnectionSettings;
  /** A promise for each handler that is still running. A handler may outlive its socket. */
  readonly #serving = new Set<Promise<void>>();
  readonly #connections = new Set<SocketConnection>();
  readonly #refusals = { factory: 0, maxBufferedBytes: 0 };
  #closing: Promise<void> | undefined;

  /** Failed factories and handlers, and peers that broke a limit. They are logged if no one listens. */
  readonly errors$: Observable<ActorwireError> = this.#errors.errors$;

  private constructor(options: SocketServerOptions<unknown>, factory: SocketFactory<unknown>) {
    const { report } = this.#errors;
    const { state, onError } = options;
    this.#settings = { limits: socketLimits(options), report, onError, refusals: this.#refusals };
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

  /** Takes an upgrade that the host has routed here, whatever its path. See the option `noServer`. */
  handleUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    this.#endpoint.handleUpgrade(request, socket, head);
  }

  /** The connections, queues and refusals. It takes time in proportion to the number of connections. */
  stats(): SocketStats {
    const connections = [...this.#connections];
    const held = connections.map((connection) => connection.queues);
    const total = (name: keyof SocketStats['queues']): number =>
      held.reduce((sum, queues) => sum + queues[name], 0);
    const { path, headers, clash, ...atEndpoint } = this.#endpoint.refusals;
    return {
      connected: connections.filter((connection) => connection.isOpen).length,
      handlers: this.#serving.size,
      queues: {
        events: total('events'),
        queuedBytes: total('queuedBytes'),
        streams: total('streams'),
        bufferedBytes: total('bufferedBytes'),
      },
      refusals: { ...atEndpoint, upgrade: path + headers + clash, ...this.#refusals },
    };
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
    if (this.#serving.size >= this.#endpoint.limits.maxConnections) {
      this.#endpoint.refusals.maxConnections++;
      const problem = 'As many handlers as maxConnections are still running.';
      return this.#refuse(upgrade, failure('OVERLOADED', problem));
    }
    let handler;
    try {
      const made = await factory({ request: upgrade.request, state });
      if (made) handler = handlerOf(made);
      else upgrade.refuse(403, 'The connection was refused.');
    } catch (error) {
      this.#refuse(upgrade, error);
    }
    if (!handler) return void this.#refusals.factory++;
    const serving = this.#serve(upgrade, handler);
    this.#serving.add(serving);
    await serving;
    this.#serving.delete(serving);
  }

  async #serve(upgrade: Upgrade, handler: Handler): Promise<void> {
    let connection: SocketConnection | undefined;
    upgrade.accept(
      (socket) => (connection = new SocketConnection(socket, handler, this.#settings)),
    );
    if (connection) {
      this.#connections.add(connection);
      await connection.done;
      this.#connections.delete(connection);
    }
    // The handler is stopped even if the peer left, or the server closed, while the factory ran.
    await handler.stop?.(this.#settings.limits.stopTimeout);
  }

  #refuse(upgrade: Upgrade, error: unknown): void {
    const hidden = isTransient(error)
      ? { code: error.code, message: TRY_LATER }
      : { code: '', message: 'The server failed.' };
    const { code, message } = exposed(error) ?? hidden;
    // Unlike a request, an upgrade can always be tried again after trouble that may pass.
    const status = isTransient(error) && code !== 'TIMEOUT' ? 503 : httpStatusOf(code);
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
