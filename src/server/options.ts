import type { IncomingMessage } from 'node:http';
import type { Observable } from 'rxjs';
import type { $ZodType, output } from 'zod/v4/core';
import type { RequestSchemas } from '../channel/contract.js';
import type { Sendable } from '../channel/sendable.js';
import type { StreamSchema, StreamSchemas } from '../channel/stream.js';
import type { Answer } from '../core/answer.js';
import type { TableChanges } from '../core/changes.js';
import type { ActorwireError } from '../core/errors.js';
import { heapShare } from '../core/heap.js';
import {
  checkCount,
  checkOption,
  checkPeriod,
  checkTimeout,
  type Resolved,
} from '../core/options.js';
import type { Reply } from '../core/reply.js';
import type { CallContext } from '../core/to-reply.js';
import type { Service } from '../service/service.js';
import type { Backplane } from './backplane.js';
import type { ReplayLimits, ReplayOptions } from './feed/replay-log.js';
import type { Peer } from './peer.js';
import type { ListenOptions } from '../transport/listen-options.js';

/** What `authenticate` decides on. */
export interface AuthContext {
  /** The upgrade or the HTTP request, with its headers and cookies. */
  readonly request: IncomingMessage;
  /** What the client's `token` function gave, or the bearer token of a call by HTTP. A plain peer has none. */
  readonly token: string | undefined;
  /** Ends access at this time, as `Date.now()` counts it. The client is asked for a new token before. */
  readonly expireAt: (time: number | Date) => void;
}

/** Given to a request handler beside its input. */
export interface RequestContext<From, Errors = Record<never, never>> extends CallContext {
  /** Who asks. */
  readonly peer: From;
  /** Unique to this request of this client. It stays the same when an `idempotent` one is sent again. */
  readonly requestId: string;
  /** Makes one of the request's `errors`, for the handler to throw. */
  readonly error: <Code extends keyof Errors & string>(
    code: Code,
    ...details: undefined extends Sendable<Errors[Code]>
      ? [data?: Sendable<Errors[Code]>, message?: string]
      : [data: Sendable<Errors[Code]>, message?: string]
  ) => ActorwireError;
}

/** A request as middleware sees it. */
export interface IncomingRequest<Identity = unknown> {
  /** Its name in the contract. */
  readonly name: string;
  /** Its validated input. */
  readonly input: unknown;
  /** Who asks. */
  readonly peer: Peer<$ZodType, Identity>;
  /** As `RequestContext.requestId`. */
  readonly requestId: string;
}

/** A function or a `Service` for each request of a channel. */
export type RequestHandlers<Requests extends RequestSchemas, From> = {
  readonly [Name in keyof Requests]:
    | (TakesRequest<Requests[Name], From> & GivesAnswer<Requests[Name], From>)
    | {
        readonly isReady: boolean;
        readonly call: (
          input: output<Requests[Name]['input']>,
        ) => Reply<Sendable<Requests[Name]['output']>>;
      };
};

// A handler's type is in two halves. The compiler keeps a literal in an answer only under a conditional
// type, and infers the identity only outside one.
type TakesRequest<Request extends RequestSchemas[string], From> = (
  input: output<Request['input']>,
  context: RequestContext<From, NonNullable<Request['errors']>>,
) => unknown;
type GivesAnswer<Request extends RequestSchemas[string], From> = Request extends {
  input: infer In;
  output: infer Out;
}
  ? (
      input: output<In>,
      context: RequestContext<From, NonNullable<Request['errors']>>,
    ) => Answer<Sendable<Out>>
  : never;

/** Who may watch each stream of a channel, and where its messages come from. */
export type StreamHandlers<Streams extends StreamSchemas, From> = {
  readonly [Name in keyof Streams]?:
    | {
        /**
         * Whether a peer may watch the stream with these params. It is asked again on every reconnect,
         * renewal and `recheck`.
         * @default everyone may, which is refused where there is `authenticate`
         */
        readonly allow?:
          | ((
              params: output<NonNullable<Streams[Name]['params']>>,
              context: { readonly peer: From },
            ) => boolean | PromiseLike<boolean>)
          | undefined;
        /**
         * Gives the stream's messages while someone on this node watches it with these params.
         * @default the stream has only what is broadcast
         */
        readonly source?: SourceOf<Streams[Name]> | undefined;
        /**
         * Gives the whole result: the rows of a list, all states of a keyed stream, or the one state. It
         * is run for the first watcher of these params, and again after each change in `on`.
         * @default the stream has no query
         */
        readonly query?: QueryOf<Streams[Name]> | undefined;
        /**
         * What makes the query run again: what `changes.of` gives, and any Observable.
         * @default nothing
         */
        readonly on?:
          | ((
              params: output<NonNullable<Streams[Name]['params']>>,
            ) => readonly (TableChanges | Observable<unknown>)[])
          | undefined;
        /**
         * Runs the query again when its last result is this many milliseconds old.
         * @default once a minute, with a report if that finds what `on` did not announce
         */
        readonly every?: number | undefined;
        /**
         * How many milliseconds a source or a query outlives its last watcher.
         * @default 1000, or 10_000 if that watcher lost its connection
         */
        readonly linger?: number | undefined;
      }
    | undefined;
};

type SourceOf<Stream extends StreamSchema> = Stream extends { message: infer Message }
  ? (
      params: output<NonNullable<Stream['params']>>,
      context: CallContext,
    ) => Answer<Sendable<Message>>
  : never;

type QueryOf<Stream extends StreamSchema> = Stream extends { message: infer Message }
  ? (
      params: output<NonNullable<Stream['params']>>,
      context: CallContext,
    ) => Awaitable<
      {
        events: never;
        list: Sendable<Message>;
        state: Sendable<Message> | undefined;
        states: readonly Sendable<Message>[];
      }[Stream['kind']]
    >
  : never;

type Awaitable<T> = T | PromiseLike<T>;

/** With `authenticate`, every stream needs an `allow`. */
export type GuardedStreams<Streams extends StreamSchemas> = [keyof Streams] extends [never]
  ? unknown
  : | { readonly streams: { readonly [Name in keyof Streams]: { readonly allow: unknown } } }
    | { readonly authenticate?: undefined };

/** The limits of a channel. docs/errors-and-limits.md says what happens past each. */
export interface ChannelLimits {
  /**
   * How deep arrays and objects may nest in what a client sends.
   * @default 64
   */
  readonly maxDepth?: number | undefined;
  /**
   * How many commands wait for a consumer before their senders are slowed.
   * @default 1024
   */
  readonly capacity?: number | undefined;
  /**
   * How large all waiting commands may be. Senders are slowed at half of it, and refused past it.
   * @default 64 MiB
   */
  readonly maxQueuedBytes?: number | undefined;
  /**
   * How many requests one peer may have in flight.
   * @default 1024
   */
  readonly maxRequests?: number | undefined;
  /**
   * How much of its answers a peer may leave unacknowledged.
   * @default 8 MiB
   */
  readonly maxReplyBytes?: number | undefined;
  /**
   * How long a handler's promise or a run of a query may take. Streams and services are not limited by it.
   * @default 120_000
   */
  readonly requestTimeout?: number | undefined;
  /**
   * How many topics and streams one peer may watch.
   * @default 1024
   */
  readonly maxTopics?: number | undefined;
  /**
   * How many keys are kept, over all streams, topics and peers. Sources may keep as many again.
   * @default 200_000
   */
  readonly maxKeys?: number | undefined;
  /**
   * How much memory all states may take together: their JSON, 350 bytes for each key, and 1,280 more
   * for each topic or value of a stream's params.
   * @default half of the heap's limit
   */
  readonly maxStateBytes?: number | undefined;
  /**
   * How large the history of all streams may be together. Past it, the oldest event goes.
   * @default 64 MiB
   */
  readonly maxHistoryBytes?: number | undefined;
  /**
   * How many sources and queries may be active at once.
   * @default 10_000
   */
  readonly maxSources?: number | undefined;
  /**
   * How many runs of queries may be in flight at once. Keep it below the size of your pool.
   * @default 4
   */
  readonly maxQueryRuns?: number | undefined;
  /**
   * How many peers may be away at once. Past it, the one away longest loses its session.
   * @default 20_000
   */
  readonly maxParked?: number | undefined;
  /**
   * How much of their answers may wait for all peers that are away. One that passes it loses its session.
   * @default 128 MiB
   */
  readonly maxParkedBytes?: number | undefined;
  /** How much is kept for clients that are away or behind. */
  readonly replay?: ReplayOptions | undefined;
}

/** How to serve a channel. */
export interface StatusWsOptions<
  ToClient extends $ZodType = $ZodType,
  Requests extends RequestSchemas = Record<never, never>,
  Identity = unknown,
  Streams extends StreamSchemas = Record<never, never>,
>
  extends ListenOptions, ChannelLimits {
  /**
   * Gives `peer.identity`. Throw, or return `undefined`, `null` or `false`, to deny. Write it above the
   * options that use the identity, since types are inferred from the top down.
   * @default everyone is let in, with no identity
   */
  readonly authenticate?:
    | ((
        context: AuthContext,
      ) => Identity | undefined | null | false | PromiseLike<Identity | undefined | null | false>)
    | undefined;
  /**
   * Names a user, as for `recheck` and `revoke`. A client resumes and renews only with the same key.
   * @default the whole identity
   */
  readonly identityKey?: ((identity: NoInfer<Identity>) => string) | undefined;
  /**
   * Whether a peer may be in a topic. It is asked again on every reconnect, renewal and `recheck`.
   * @default every topic is allowed
   */
  readonly allowTopic?:
    | ((topic: string, peer: Peer<ToClient, NoInfer<Identity>>) => boolean | PromiseLike<boolean>)
    | undefined;
  /**
   * A handler for each of the channel's requests.
   * @default every request fails with `UNAVAILABLE`
   */
  readonly requests?: RequestHandlers<Requests, Peer<ToClient, NoInfer<Identity>>> | undefined;
  /**
   * A layer or a `ServiceBuilder` around the handlers of all requests.
   * @default none
   */
  readonly middleware?: Middleware<IncomingRequest<NoInfer<Identity>>> | undefined;
  /**
   * The rule of access, and the source or the query, of each stream.
   * @default every stream is open, and has no source
   */
  readonly streams?: StreamHandlers<Streams, Peer<ToClient, NoInfer<Identity>>> | undefined;
  /**
   * Also serves requests and streams by plain HTTP, and clients whose WebSockets are blocked.
   * @default false
   */
  readonly http?: boolean | undefined;
  /**
   * Joins several processes into one channel.
   * @default all is in this process's memory
   */
  readonly backplane?: Backplane | undefined;
}

// A layer is written as a method, so that it is accepted while the identity is still `never`.
type Middleware<Request> = Wrapper<Request> | Wrapper<Request>['service'];

interface Wrapper<Request> {
  service(inner: Service<Request, unknown>): Service<Request, unknown>;
}

export type Limits = Resolved<Omit<ChannelLimits, 'replay'>> & { readonly replay: ReplayLimits };

export function channelLimits(options: ChannelLimits): Limits {
  const { maxDepth = 64, maxParked = 20_000 } = options;
  // The check of depth is recursive, so a much higher limit would overflow the stack.
  checkOption('maxDepth', maxDepth, checkCount('maxDepth', maxDepth) <= 1000, 'at most 1000');
  return {
    maxDepth,
    maxParked: maxParked === 0 ? 0 : checkCount('maxParked', maxParked),
    maxParkedBytes: checkCount('maxParkedBytes', options.maxParkedBytes ?? 2 ** 27),
    capacity: checkCount('capacity', options.capacity ?? 1024),
    maxQueuedBytes: checkCount('maxQueuedBytes', options.maxQueuedBytes ?? 2 ** 26),
    maxRequests: checkCount('maxRequests', options.maxRequests ?? 1024),
    maxReplyBytes: checkCount('maxReplyBytes', options.maxReplyBytes ?? 2 ** 23),
    requestTimeout: checkTimeout('requestTimeout', options.requestTimeout ?? 120_000),
    maxTopics: checkCount('maxTopics', options.maxTopics ?? 1024),
    maxKeys: checkCount('maxKeys', options.maxKeys ?? 200_000),
    maxStateBytes: checkCount('maxStateBytes', options.maxStateBytes ?? heapShare(1 / 2)),
    maxHistoryBytes: checkCount('maxHistoryBytes', options.maxHistoryBytes ?? 2 ** 26),
    maxSources: checkCount('maxSources', options.maxSources ?? 10_000),
    maxQueryRuns: checkCount('maxQueryRuns', options.maxQueryRuns ?? 4),
    replay: replayLimits(options.replay),
  };
}

export function replayLimits(options: ReplayOptions = {}): ReplayLimits {
  return {
    maxMessages: checkCount('replay.maxMessages', options.maxMessages ?? 50_000),
    maxBytes: checkCount('replay.maxBytes', options.maxBytes ?? 2 ** 24),
    maxAge: checkPeriod('replay.maxAge', options.maxAge ?? 120_000),
  };
}
