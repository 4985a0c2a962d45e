import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import { Subject, type Observable } from 'rxjs';
import type { $ZodType, output } from 'zod/v4/core';
import type { Channel, RequestSchemas } from '../channel/contract.js';
import { CLOSE_GOING_AWAY } from '../channel/protocol.js';
import type { Sendable } from '../channel/sendable.js';
import type { StreamArguments, StreamSchema, StreamSchemas } from '../channel/stream.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { guarded } from '../core/guarded.js';
import { checkOption } from '../core/options.js';
import { CLOSING } from '../transport/endpoint.js';
import type { AccessChange } from './backplane.js';
import { ChannelConnection } from './connection/connection.js';
import type { Recipients } from './feed/entry.js';
import type { GuardedStreams, StatusWsOptions } from './options.js';
import type { Peer, PeerEvent, Received } from './peer.js';
import type { Presence } from './presence.js';
import {
  messageOf,
  retirementOf,
  streamPublisher,
  topicOf,
  type BroadcastOptions,
  type StreamPublisher,
} from './publications.js';
import { ServerParts } from './server-parts.js';
import type { ServerStats } from './stats.js';

/** The server's end of one stream, with one value of its params. */
export type ServerStream<Stream extends StreamSchema, Identity = unknown> = StreamPublisher<
  Stream['message'],
  Stream['kind']
> & {
  /** Who watches it, on any node: now, and after each change. */
  presence(): Observable<readonly Presence<Identity>[]>;
};

/** The server's end of a channel: it broadcasts to clients, and receives their commands. */
export class StatusWs<
  Send extends $ZodType = $ZodType,
  Receive extends $ZodType = $ZodType,
  Identity = unknown,
  Streams extends StreamSchemas = Record<never, never>,
> implements AsyncIterable<Received<output<Receive>, Peer<Send, Identity>>> {
  readonly #parts: ServerParts;
  #closing: Promise<void> | undefined;

  /** Valid commands. Those that come before the first subscriber wait for it. */
  readonly received$: Observable<Received<output<Receive>, Peer<Send, Identity>>>;
  /** Peers of this node as they come, go away, come back and end. */
  readonly peerEvents$: Observable<PeerEvent<Peer<Send, Identity>>>;
  /** Invalid messages, refused peers and failed handlers, with the peer if known. Logged if no one listens. */
  readonly errors$: Observable<ActorwireError & { readonly peerId?: string }>;
  /** @internal Emits as `close` begins, while a message to a peer is still sent. */
  readonly closing$ = new Subject<void>();

  private constructor(parts: ServerParts) {
    const { inbox, peerEvents, errors } = (this.#parts = parts);
    this.received$ = inbox.items$ as typeof this.received$;
    this.peerEvents$ = guarded(peerEvents, errors.report) as typeof this.peerEvents$;
    this.errors$ = errors.errors$;
  }

  // The compiler checks the other options once before it reads an inline `authenticate`. The identity
  // has its default then, and only `never` lets a rule that is declared elsewhere pass that check.
  /** Serves a channel to the clients that `authenticate` lets in. */
  static listen<
    Send extends $ZodType,
    Receive extends $ZodType,
    Requests extends RequestSchemas,
    Identity = never,
    Streams extends StreamSchemas = Record<never, never>,
  >(
    channel: Channel<Send, Receive, Requests, Streams>,
    options: StatusWsOptions<NoInfer<Send>, NoInfer<Requests>, Identity, NoInfer<Streams>> &
      GuardedStreams<NoInfer<Streams>> & { readonly authenticate: object },
  ): Promise<StatusWs<Send, Receive, Identity, Streams>>;
  // A generic wrapper around a handler sees its context only once the identity is known. With no
  // `authenticate` to infer that from, the names of the given options show that there is none.
  /** Serves a channel on a port of its own, or at a path of an existing server. */
  static listen<
    Send extends $ZodType,
    Receive extends $ZodType,
    Requests extends RequestSchemas,
    Identity = undefined,
    Streams extends StreamSchemas = Record<never, never>,
    Given extends keyof StatusWsOptions = keyof StatusWsOptions,
  >(
    channel: Channel<Send, Receive, Requests, Streams>,
    options?: StatusWsOptions<
      NoInfer<Send>,
      NoInfer<Requests>,
      'authenticate' extends Given ? Identity : undefined,
      NoInfer<Streams>
    > &
      GuardedStreams<NoInfer<Streams>> & { readonly [Name in Given]?: unknown },
  ): Promise<StatusWs<Send, Receive, Identity, Streams>>;
  static async listen(channel: Channel, options: StatusWsOptions = {}): Promise<StatusWs> {
    const parts = new ServerParts(channel, options);
    const server = new StatusWs(parts);
    try {
      await parts.join();
      await parts.endpoint.listen();
    } catch (error) {
      await server.close();
      throw error;
    }
    return server;
  }

  /** @internal The inspector reads these. */
  get parts(): ServerParts {
    return this.#parts;
  }

  /** Where a client on this machine connects. */
  get url(): string {
    return this.#parts.endpoint.url;
  }

  /** The peers that are connected to this node now. */
  get peers(): Peer<Send, Identity>[] {
    const connected = this.#parts.sessions.all.filter((session) => session.connection);
    return connected.map((session) => session.peer as Peer as Peer<Send, Identity>);
  }

  /** One of the channel's streams. Throws `INVALID` if the params do not fit. */
  stream<Name extends keyof Streams & string>(
    name: Name,
    ...[params]: StreamArguments<Streams[Name]>
  ): ServerStream<Streams[Name], Identity> {
    const { contract, node } = this.#parts;
    const { recipients, broadcast, retire } = streamPublisher(contract, name, params, node.publish);
    const stream: object = { broadcast, retire, presence: () => this.#presence(recipients) };
    return stream as ServerStream<Streams[Name], Identity>;
  }

  /** Who is connected, or who is in `topic`, on any node: now, and after each change. */
  presence(topic?: string): Observable<readonly Presence<Identity>[]> {
    return this.#presence(topicOf({ topic }));
  }

  /** Sends to every client, or to a topic. Throws `INVALID`, `OVERLOADED` at a limit, or `CLOSED`. */
  broadcast(message: Sendable<Send>, options?: BroadcastOptions): void {
    const { contract, node } = this.#parts;
    node.publish(messageOf(contract.toClient, message, topicOf(options), options));
  }

  /** Forgets a key, here and in every client, also one that is away now. */
  retire(key: string | number, options?: Pick<BroadcastOptions, 'topic'>): void {
    const { contract, node } = this.#parts;
    node.publish(retirementOf(contract.toClient, key, topicOf(options)));
  }

  /**
   * Asks `allow` and `allowTopic` again for one user's clients, on every node, and fails what they no
   * longer allow. Rejects with `UNAVAILABLE` if some node may not have heard.
   */
  recheck(identityKey: string): Promise<void> {
    return this.#changeAccess({ type: 'recheck', identityKey });
  }

  /**
   * Ends one user's clients with `UNAUTHORIZED`, on every node. New clients are up to `authenticate`.
   * Rejects with `UNAVAILABLE` if some node may not have heard.
   */
  revoke(identityKey: string): Promise<void> {
    return this.#changeAccess({ type: 'revoke', identityKey });
  }

  /** This node's peers, queues and refusals. It takes time in proportion to the number of peers. */
  stats(): ServerStats {
    return this.#parts.stats();
  }

  /** The next command. Rejects with `CLOSED` once the server is closed and none is left. */
  async next(): Promise<Received<output<Receive>, Peer<Send, Identity>>> {
    const received = await this.#parts.inbox.take();
    if (received) return received as Received<output<Receive>, Peer<Send, Identity>>;
    throw failure('CLOSED', 'The server is closed, and no command is left.');
  }

  /** The commands, until the server closes. A slow loop slows the senders. */
  [Symbol.asyncIterator](): AsyncIterator<Received<output<Receive>, Peer<Send, Identity>>, void> {
    return this.#parts.inbox.loop() as AsyncIterator<
      Received<output<Receive>, Peer<Send, Identity>>,
      void
    >;
  }

  /** Takes an upgrade that the host has routed here, whatever its path. See the option `noServer`. */
  handleUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    this.#parts.endpoint.handleUpgrade(request, socket, head);
  }

  /**
   * Answers an HTTP request that the host has routed here, by the end of its path. See the option `http`.
   * @param body - What the host's parser has made of the body, if it has read that. Express's is found by itself.
   */
  handleRequest(request: IncomingMessage, response: ServerResponse, body?: unknown): void {
    // Express gives a middleware its `next` as the third argument.
    const isGiven = body !== undefined && typeof body !== 'function';
    const parsed: unknown = isGiven ? body : Reflect.get(request, 'body');
    this.#parts.endpoint.handleRequest(request, response, parsed);
  }

  /** Sends what is waiting, says 1001 to every client, and cuts those that are left at `closeTimeout`. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal Whether `identityKey` names two users. With no such option, nothing tells users apart. */
  areDifferentUsers(one: unknown, other: unknown): boolean {
    const { identityKey } = this.#parts.options;
    return !!identityKey && identityKey(one) !== identityKey(other);
  }

  #presence(recipients: Recipients): Observable<readonly Presence<Identity>[]> {
    const { node, errors } = this.#parts;
    return node.roster.observe(recipients, errors.report) as Observable<
      readonly Presence<Identity>[]
    >;
  }

  async #changeAccess(change: AccessChange): Promise<void> {
    const { options, node, changeAccess } = this.#parts;
    const { type, identityKey } = change;
    if (!options.identityKey) throw failure('INVALID', `${type} needs the identityKey option.`);
    checkOption('The identity key', identityKey, typeof identityKey === 'string', 'a string');
    if (node.isClosing) throw failure('CLOSED', 'The server is closed.');
    // This node's own clients are dealt with even if the others cannot be told.
    const here = changeAccess(change);
    await node.backplane.changeAccess(change).finally(() => here);
  }

  async #close(): Promise<void> {
    const { node, sessions, callers, endpoint, sources, inbox, peerEvents, errors } = this.#parts;
    this.closing$.next();
    node.isClosing = sessions.isClosing = true;
    const flushed = node.backplane.flushed();
    const disconnected = endpoint.close((link) => {
      const { listener } = link;
      if (listener instanceof ChannelConnection)
        listener.closeGracefully(CLOSE_GOING_AWAY, CLOSING, flushed);
      else link.close(CLOSE_GOING_AWAY, CLOSING);
    });
    // A handler may call close() itself, and is given until the next microtask to return.
    await Promise.resolve();
    for (const session of sessions.all) {
      if (session.connection) session.usedRequests?.abortAll();
      else session.end();
    }
    callers.close();
    await Promise.all([disconnected, node.backplane.close(endpoint.limits.closeTimeout)]);
    sources.close();
    node.scheduler.close();
    inbox.close();
    node.roster.close();
    peerEvents.complete();
    errors.complete();
  }
}
