import { compile, type AnyChannel, type Contract } from '../channel/contract.js';
import { SUBPROTOCOL } from '../channel/protocol.js';
import { QuickCodec } from '../channel/quick-codec.js';
import { now } from '../core/env.js';
import { ErrorStream } from '../core/error-stream.js';
import { checkOption } from '../core/options.js';
import { OrderedSubject } from '../core/ordered-subject.js';
import { Endpoint } from '../transport/endpoint.js';
import type { HttpService } from '../transport/http/calls.js';
import type { AccessChange } from './backplane.js';
import { ChannelNode } from './channel-node.js';
import { greet, shakeHands, type HandshakeServices } from './connection/handshake.js';
import type { WhenRead } from './feed/cursor.js';
import { Feed } from './feed/feed.js';
import type { FeedCounters } from './feed/subscription.js';
import { handlerCaller } from './handler-call.js';
import { dispatcher } from './handlers.js';
import { HttpCallers } from './http/callers.js';
import { Inbox } from './inbox.js';
import { inputDecoder } from './input.js';
import { channelLimits, type StatusWsOptions } from './options.js';
import type { Peer, PeerEvent, Received } from './peer.js';
import type { PresenceChange } from './presence.js';
import { messageOf } from './publications.js';
import { Queries } from './queries/queries.js';
import { RunningQuery } from './queries/running-query.js';
import { authenticator } from './session/access.js';
import type { SessionServices } from './session/session.js';
import { Sessions } from './session/sessions.js';
import { RunningSource } from './sources/running-source.js';
import { Sources, type StartProducer } from './sources/sources.js';
import { noRefusals, type ServerStats } from './stats.js';
import { StreamRules } from './stream-rules.js';

/** Builds the parts of one server, and gives each the few things that it needs of the others. */
export class ServerParts {
  readonly errors = new ErrorStream();
  readonly peerEvents = new OrderedSubject<PeerEvent<Peer>>();
  readonly contract: Contract;
  readonly node: ChannelNode;
  readonly inbox: Inbox<Received<unknown, Peer>>;
  readonly sources: Sources;
  readonly sessions: Sessions;
  readonly callers: HttpCallers;
  readonly endpoint: Endpoint;
  readonly #refusals = noRefusals();
  readonly #counters: FeedCounters = { skipped: 0, replayed: 0, gaps: 0 };
  readonly #queries: Queries;
  readonly #watchers: Map<string, number>;

  /** Throws `INVALID` for a bad option. Nothing is opened. */
  constructor(
    channel: AnyChannel,
    readonly options: StatusWsOptions,
  ) {
    const contract = (this.contract = compile(channel));
    const { report } = this.errors;
    const { http = false } = options;
    checkOption('http', http, typeof http === 'boolean', 'true or false');
    const limits = channelLimits(options);
    const refusals = this.#refusals;
    const decode = inputDecoder(limits.maxDepth, refusals);
    const callHandler = handlerCaller(limits.requestTimeout);
    const node = (this.node = new ChannelNode(
      contract,
      limits,
      refusals,
      report,
      !!options.backplane,
    ));
    this.#watchers = new Map([...contract.streams.keys()].map((name) => [name, 0]));
    this.inbox = new Inbox(limits.capacity, limits.maxQueuedBytes, report);
    this.#queries = new Queries(limits, report);
    const startProducer: StartProducer = (stream, refuse) =>
      stream.target.rules.source
        ? new RunningSource(stream, stream.target.rules.source, callHandler, refuse)
        : new RunningQuery(stream, this.#queries, refuse);
    this.sources = node.sources = new Sources(node, startProducer, limits.maxSources);
    const httpService: HttpService = {
      call: (call, route) => void this.callers.take(call, route),
      link: (link, request) => greet(link, request, handshakes),
      forwarding: () => node.backplane.forwarding,
    };
    this.endpoint = new Endpoint(options, {
      protocol: SUBPROTOCOL,
      report,
      upgrade: (upgrade) => void shakeHands(upgrade, handshakes),
      http: http ? httpService : undefined,
    });
    const { handshakeTimeout, heartbeat, maxMessageSize } = this.endpoint.limits;
    const whenRead: WhenRead = (position, resolve) => node.backplane.whenRead(position, resolve);
    const services: SessionServices = {
      commands: { codec: contract.toServer, inbox: this.inbox, refusals, decode },
      requests: {
        contracts: contract.requests,
        limits,
        refusals,
        dispatch: dispatcher(contract, options, callHandler),
        decode,
        activity: node.activity,
        barrier: () => node.barrier(),
        stateChanges: () => node.stateChanges,
      },
      watches: {
        journal: node.journal,
        sources: this.sources,
        rules: new StreamRules(contract, options, decode, handshakeTimeout),
        maxTopics: limits.maxTopics,
        refusals,
      },
      report,
      openFeed: (id) =>
        new Feed(node.journal, id, !!contract.toClient.keyOf, this.#counters, whenRead),
      sendTo: (to, message, isGone) => {
        const publication = messageOf(contract.toClient, message, { to });
        // A peer can leave at any moment, and must not be able to make its server throw by that.
        if (isGone || node.isClosing) return false;
        node.publish(publication);
        return true;
      },
      unflushed: () => ({ contents: node.unflushed(), flushed: node.backplane.flushed() }),
      changePresence: (change) => this.#changePresence(change),
      emit: (event) => this.peerEvents.next(event),
    };
    this.sessions = new Sessions(services, limits);
    const handshakes: HandshakeServices = {
      sessions: this.sessions,
      scheduler: node.scheduler,
      authenticate: authenticator(options, refusals),
      report,
      idempotent: [...contract.requests.values()].filter((r) => r.idempotent).map((r) => r.name),
      maxTopics: limits.maxTopics,
      countTimeout: () => this.endpoint.refusals.handshakeTimeout++,
    };
    this.callers = new HttpCallers({
      ...services,
      ...handshakes,
      channel,
      streams: contract.streams,
      knowsUsers: options.authenticate !== undefined,
      maxMessageSize,
      heartbeat,
      handshakeTimeout,
      requestTimeout: limits.requestTimeout,
      loadTimeout: Math.min(handshakeTimeout, limits.requestTimeout),
    });
  }

  /** A contract with no `toClient` has a codec for it all the same, which only refuses. */
  get hasToClient(): boolean {
    return this.contract.toClient.message instanceof QuickCodec;
  }

  /** Joins the other nodes, if there is a backplane. */
  async join(): Promise<void> {
    const { backplane, http } = this.options;
    const deliverPost = http ? (post: string): number => this.endpoint.deliver(post) : undefined;
    if (backplane)
      await this.node.join(backplane, { changeAccess: this.changeAccess, deliverPost });
  }

  /** Applies a `recheck` or a `revoke` on this node. */
  readonly changeAccess = async (change: AccessChange): Promise<void> => {
    await Promise.all([this.sessions.changeAccess(change), this.callers.changeAccess(change)]);
  };

  stats(): ServerStats {
    const time = now();
    const { journal, sourceJournal, historyBudget, backplane } = this.node;
    const sessions = this.sessions.all;
    const peers = sessions.map(({ peer, connection, transport, feed }) => ({
      id: peer.id,
      isConnected: connection !== undefined,
      transport,
      lag: Math.round((connection ?? feed).lag(time)),
    }));
    const connected = peers.filter((peer) => peer.isConnected).length;
    const { path, headers, clash, ...atEndpoint } = this.endpoint.refusals;
    const kind = this.options.backplane?.kind;
    return {
      connected,
      away: peers.length - connected,
      peers,
      ...this.#counters,
      queues: {
        commands: this.inbox.size,
        requests: sessions.reduce(
          (sum, { usedRequests }) => sum + (usedRequests?.running ?? 0),
          this.callers.running,
        ),
        replyBytes: sessions.reduce((sum, { replyBytes }) => sum + replyBytes, 0),
        replayMessages: journal.log.size + sourceJournal.log.size,
        replayBytes: journal.log.bytes + sourceJournal.log.bytes,
        historyBytes: historyBudget.bytes,
        keys: journal.keyCount + sourceJournal.keyCount,
        stateBytes: this.node.stateLimits.bytes,
        sources: this.sources.size,
      },
      refusals: { ...this.#refusals, ...atEndpoint, upgrade: path + headers + clash },
      watchers: Object.fromEntries(this.#watchers),
      queries: this.#queries.stats,
      backplane: kind ? { kind, isUp: backplane.isUp, queued: backplane.unflushed } : undefined,
    };
  }

  #changePresence(change: PresenceChange): void {
    const { stream, isPresent, isRenewal } = change;
    if (stream !== undefined && !isRenewal) {
      this.#watchers.set(stream, (this.#watchers.get(stream) ?? 0) + (isPresent ? 1 : -1));
    }
    this.node.changePresence(change);
  }
}
