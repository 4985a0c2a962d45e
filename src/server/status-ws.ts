import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Observable } from 'rxjs';
import type { $ZodType, output } from 'zod/v4/core';
import { compile, type Channel, type Contract, type RequestSchemas } from '../channel/contract.js';
import { checkTopic, CLOSE_GOING_AWAY, SUBPROTOCOL } from '../channel/protocol.js';
import type { Sendable } from '../channel/sendable.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { guarded } from '../core/guarded.js';
import { ChannelNode } from './channel-node.js';
import type { StatusWsOptions } from './options.js';
import type { Peer, PeerEvent, Received } from './peer.js';
import type { Presence } from './presence.js';
import { messageOf, retirementOf, type BroadcastOptions } from './publications.js';
import { authenticator } from './session/access.js';
import { shakeHands } from './session/handshake.js';
import { Link } from './session/link.js';
import { Sessions } from './session/sessions.js';
import { CLOSING, Endpoint } from '../transport/endpoint.js';

/** The server's end of a channel: it broadcasts to clients, and receives their commands. */
export class StatusWs<
  Send extends $ZodType = $ZodType,
  Receive extends $ZodType = $ZodType,
  Identity = unknown,
> implements AsyncIterable<Received<output<Receive>, Peer<Send, Identity>>> {
  readonly #node: ChannelNode;
  readonly #endpoint: Endpoint;
  readonly #sessions: Sessions;
  #closing: Promise<void> | undefined;

  /** Valid commands. Those that come before the first subscriber wait for it. */
  readonly received$: Observable<Received<output<Receive>, Peer<Send, Identity>>>;
  /** Peers of this node as they come, go away, come back and end. */
  readonly peerEvents$: Observable<PeerEvent<Peer<Send, Identity>>>;
  /** Invalid messages, refused peers and failed handlers, with the peer if known. Logged if no one listens. */
  readonly errors$: Observable<ActorwireError & { readonly peerId?: string }>;

  private constructor(contract: Contract, options: StatusWsOptions) {
    const node = (this.#node = new ChannelNode(contract, options));
    const { report } = node.errors;
    const authenticate = authenticator(options);
    this.#endpoint = new Endpoint(options, {
      protocol: SUBPROTOCOL,
      report,
      upgrade: (upgrade) => void shakeHands(upgrade, this.#sessions, authenticate),
    });
    this.#sessions = new Sessions(node, options, this.#endpoint.limits.handshakeTimeout);
    this.received$ = node.inbox.items$ as typeof this.received$;
    this.peerEvents$ = guarded(node.peerEvents, report) as typeof this.peerEvents$;
    this.errors$ = node.errors.errors$;
  }

  /** Serves a channel on a port of its own, or at a path of an existing server. */
  static async listen<
    Send extends $ZodType,
    Receive extends $ZodType,
    Requests extends RequestSchemas,
    Identity = undefined,
  >(
    channel: Channel<Send, Receive, Requests>,
    options: StatusWsOptions<NoInfer<Send>, NoInfer<Requests>, Identity> = {},
  ): Promise<StatusWs<Send, Receive, Identity>> {
    const server = new StatusWs<Send, Receive, Identity>(
      compile(channel),
      options as StatusWsOptions,
    );
    try {
      if (options.backplane) await server.#node.join(options.backplane);
      await server.#endpoint.listen();
    } catch (error) {
      await server.close();
      throw error;
    }
    return server;
  }

  /** Where a client on this machine connects. */
  get url(): string {
    return this.#endpoint.url;
  }

  /** The peers that are connected to this node now. */
  get peers(): Peer<Send, Identity>[] {
    const connected = this.#sessions.all.filter((session) => session.link);
    return connected.map((session) => session.peer as Peer as Peer<Send, Identity>);
  }

  /** Who is connected, or who is in `topic`, on any node: now, and after each change. */
  presence(topic?: string): Observable<readonly Presence<Identity>[]> {
    if (topic !== undefined) checkTopic(topic);
    const { roster, errors } = this.#node;
    return roster.observe(topic, errors.report) as Observable<readonly Presence<Identity>[]>;
  }

  /** Sends to every client, or to a topic. Throws `INVALID`, `OVERLOADED` at a limit, or `CLOSED`. */
  broadcast(message: Sendable<Send>, options?: BroadcastOptions): void {
    this.#node.publish(messageOf(this.#node.contract, message, options?.topic));
  }

  /** Forgets a key, here and in every client, also one that is away now. */
  retire(key: string | number, options?: BroadcastOptions): void {
    this.#node.publish(retirementOf(this.#node.contract, key, options?.topic));
  }

  /** The next command. Rejects with `CLOSED` once the server is closed and none is left. */
  async next(): Promise<Received<output<Receive>, Peer<Send, Identity>>> {
    const received = await this.#node.inbox.take();
    if (received) return received as Received<output<Receive>, Peer<Send, Identity>>;
    throw failure('CLOSED', 'The server is closed, and no command is left.');
  }

  /** The commands, until the server closes. A slow loop slows the senders. */
  [Symbol.asyncIterator](): AsyncIterator<Received<output<Receive>, Peer<Send, Identity>>, void> {
    return this.#node.inbox.loop() as AsyncIterator<
      Received<output<Receive>, Peer<Send, Identity>>,
      void
    >;
  }

  /** Takes an upgrade that the host has routed here, whatever its path. See the option `noServer`. */
  handleUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    this.#endpoint.handleUpgrade(request, socket, head);
  }

  /** Sends what is waiting, says 1001 to every client, and cuts those that are left at `closeTimeout`. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const node = this.#node;
    node.isClosing = true;
    const published = node.backplane.flushed();
    const disconnected = this.#endpoint.close((wire) => {
      if (wire.listener instanceof Link) wire.listener.finish(CLOSE_GOING_AWAY, CLOSING, published);
      else wire.close(CLOSE_GOING_AWAY, CLOSING);
    });
    // Handlers may call close() themselves, and are given until the next microtask to return.
    await Promise.resolve();
    for (const session of this.#sessions.all) {
      if (session.link) session.usedRequests?.abortAll();
      else session.end();
    }
    await Promise.all([disconnected, node.backplane.close(this.#endpoint.limits.closeTimeout)]);
    node.hub.close();
    node.inbox.close();
    node.roster.close();
    node.peerEvents.complete();
    node.errors.complete();
  }
}
