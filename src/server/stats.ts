/** How many times the server has refused something since it started, by cause. */
export interface Refusals {
  /** Pages that `origins` does not allow. */
  origin: number;
  /** Connections past `maxConnections`. */
  maxConnections: number;
  /** Clients that were not let in within `handshakeTimeout`. */
  handshakeTimeout: number;
  /** Upgrades at a wrong path, without their headers, or that another listener answered too. */
  upgrade: number;
  /** Tokens and requests that `authenticate` did not accept. */
  authenticate: number;
  /** Topics and streams that `allowTopic` or `allow` denied. */
  allow: number;
  /** Commands, requests and params that did not fit the contract. */
  invalid: number;
  /** Commands for which the queue had no room. */
  maxQueuedBytes: number;
  /** Requests past `maxRequests`. */
  maxRequests: number;
  /** Requests of a peer that leaves too many answers unread. */
  maxReplyBytes: number;
  /** Subscriptions past `maxTopics`. */
  maxTopics: number;
  /** Streams whose source could not start. */
  maxSources: number;
  /** States past `maxKeys`. */
  maxKeys: number;
  /** States past `maxStateBytes`. */
  maxStateBytes: number;
  /** Requests that middleware or a handler failed with `OVERLOADED`. */
  overloaded: number;
}

/** One peer of this node. */
export interface PeerStats {
  /** As `Peer.id`. */
  readonly id: string;
  /** False while it is away. */
  readonly isConnected: boolean;
  /** What carries its connection, or carried its last. `http` is the fallback. */
  readonly transport: 'websocket' | 'http';
  /** How long ago, in milliseconds, the oldest message was sent that it has not confirmed. */
  readonly lag: number;
}

/** The queries of one stream on this node, over all values of its params. */
export interface QueryStats {
  /** How many values of its params are kept up to date now. */
  readonly active: number;
  /** How many runs have ended, counting those that failed. */
  readonly runs: number;
  /** How many of them failed. */
  readonly failures: number;
  /** How long they took together, in milliseconds. */
  readonly time: number;
  /** Why the last one was made. `check` is the run that a query with no `every` gets once a minute. */
  readonly lastCause: 'start' | 'change' | 'every' | 'check' | 'retry';
  /** The message of the last failure. */
  readonly lastError: string | undefined;
}

/** One node at one moment. Counts are totals since it started. */
export interface ServerStats {
  /** How many peers are connected. */
  readonly connected: number;
  /** How many peers are away, and may resume. */
  readonly away: number;
  /** Every peer, connected or away. */
  readonly peers: readonly PeerStats[];
  /** The states that a client was never sent, since a newer one had replaced them. */
  readonly skipped: number;
  /** The messages that were sent from the replay log or from history. */
  readonly replayed: number;
  /** The gaps that clients were told of. */
  readonly gaps: number;
  /** What the node holds now. */
  readonly queues: {
    /** Commands that wait for a consumer. */
    readonly commands: number;
    /** Requests whose handler is running or waiting. */
    readonly requests: number;
    /** Answers that clients have not acknowledged, in characters of JSON. */
    readonly replyBytes: number;
    /** Messages in the replay log. */
    readonly replayMessages: number;
    /** The size of those, in characters of JSON. */
    readonly replayBytes: number;
    /** The size of all history, as `maxHistoryBytes` counts it. */
    readonly historyBytes: number;
    /** Keys of all states. */
    readonly keys: number;
    /** The size of those states, as `maxStateBytes` counts it. */
    readonly stateBytes: number;
    /** Running sources and queries. */
    readonly sources: number;
  };
  /** What was refused, by cause. */
  readonly refusals: Readonly<Refusals>;
  /** For each stream, how many connected peers watch it. A peer counts once for each of its params. */
  readonly watchers: Readonly<Record<string, number>>;
  /** For each stream whose query has been started, its runs. */
  readonly queries: Readonly<Record<string, QueryStats>>;
  /** The backplane, if there is one. `queued` messages have been published and are not back yet. */
  readonly backplane:
    { readonly kind: string; readonly isUp: boolean; readonly queued: number } | undefined;
}

export function noRefusals(): Refusals {
  return {
    origin: 0,
    maxConnections: 0,
    handshakeTimeout: 0,
    upgrade: 0,
    authenticate: 0,
    allow: 0,
    invalid: 0,
    maxQueuedBytes: 0,
    maxRequests: 0,
    maxReplyBytes: 0,
    maxTopics: 0,
    maxSources: 0,
    maxKeys: 0,
    maxStateBytes: 0,
    overloaded: 0,
  };
}
