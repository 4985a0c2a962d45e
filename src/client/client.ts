import { Subject, type Observable } from 'rxjs';
import type { $ZodType, output } from 'zod/v4/core';
import type { ClientFrame } from '../channel/client-frames.js';
import {
  compile,
  streamOf,
  type Channel,
  type Contract,
  type RequestSchemas,
} from '../channel/contract.js';
import { canonicalParams, checkParamsLength } from '../channel/params.js';
import { checkTopic, SUBPROTOCOL } from '../channel/protocol.js';
import type { Sendable } from '../channel/sendable.js';
import type { StreamArguments, StreamSchemas } from '../channel/stream.js';
import { ErrorStream } from '../core/error-stream.js';
import { failure, isTransient, type ActorwireError } from '../core/errors.js';
import { guarded } from '../core/guarded.js';
import { checkOption, checkPeriod } from '../core/options.js';
import { Reply } from '../core/reply.js';
import { quote } from '../core/text.js';
import { now } from './clock.js';
import { ClientConnection } from './connection.js';
import type { Dial } from './link.js';
import { withCurrent } from './mirror.js';
import type { ConnectOptions } from './options.js';
import { ClientOutbox } from './outbox.js';
import { PlainDialect } from './plain-dialect.js';
import { errorOf, sendRequest } from './request.js';
import { socketLink } from './socket-link.js';
import { openSocket, type ClientSocket } from './socket.js';
import type { ClientStream, Gap, StreamOptions, ClientSubscription, Topic } from './stream.js';
import { subscriptionOf, Subscriptions } from './subscriptions.js';
import { V1Dialect } from './v1-dialect.js';

/** Where a client is in its life. `closed` is final. */
export type ClientState = 'connecting' | 'open' | 'reconnecting' | 'closed';

/** Connects to a `StatusWs`, or with `protocol: 'plain'` to any JSON WebSocket server. */
export function connect<
  ToClient extends $ZodType,
  ToServer extends $ZodType,
  Requests extends RequestSchemas,
  Streams extends StreamSchemas = Record<never, never>,
>(
  url: string | URL,
  channel: Channel<ToClient, ToServer, Requests, Streams>,
  options: ConnectOptions = {},
): Client<ToClient, ToServer, Requests, Streams> {
  return new Client(String(url), compile(channel), options);
}

/** One end of a channel. It reconnects and resumes until it is closed or refused. */
export class Client<
  ToClient extends $ZodType = $ZodType,
  ToServer extends $ZodType = $ZodType,
  Requests extends RequestSchemas = Record<never, never>,
  Streams extends StreamSchemas = Record<never, never>,
> {
  readonly #errors = new ErrorStream();
  readonly #states = new Subject<ClientState>();
  readonly #subscriptions: Subscriptions;
  readonly #outbox: ClientOutbox;
  readonly #connection: ClientConnection;
  readonly #v1: V1Dialect | undefined;
  #state: ClientState = 'connecting';
  #closeReason: ActorwireError | undefined;
  #closing: Promise<void> | undefined;

  /** @internal Hooks encode an input with it, to see whether its payload has changed. */
  readonly contract: Contract;
  /** @internal The subscription to `toClient`, which hooks read without subscribing. */
  readonly subscription: ClientSubscription;
  /** Broadcasts and direct sends. With a `key`, a late subscriber gets the latest of each first. */
  readonly messages$: Observable<output<ToClient>>;
  /** With a `key`: the latest message of each key, now and after each change. */
  readonly latest$: Observable<ReadonlyMap<string, output<ToClient>>>;
  /** Messages of some stream or topic were missed and cannot be replayed. It goes on. */
  readonly gaps$: Observable<Gap>;
  /** Invalid messages, lost connections and refusals. */
  readonly errors$: Observable<ActorwireError> = this.#errors.errors$;
  /** The current state, then each change. */
  readonly state$: Observable<ClientState> = withCurrent(
    this.#states,
    () => [this.#state],
    this.#errors.report,
  );

  /** @internal */
  constructor(url: string, contract: Contract, options: ConnectOptions) {
    const { protocol = SUBPROTOCOL, token, fallback, createSocket = openSocket } = options;
    const { report } = this.#errors;
    const isPlain = protocol === 'plain';
    checkOption(
      'protocol',
      protocol,
      isPlain ? !token && !fallback : protocol === SUBPROTOCOL,
      `'${SUBPROTOCOL}', or 'plain' with no token or fallback`,
    );
    this.contract = contract;
    const outbox = (this.#outbox = new ClientOutbox(options, now));
    const subscriptions = new Subscriptions(
      contract.toClient,
      report,
      this.#post,
      outbox.offlineTimeout,
    );
    const open = (protocols: string[]): ClientSocket => createSocket(url, protocols);
    const websocket: Dial = (profile, listener) => socketLink(open, profile, listener);
    const dial = fallback?.dialer(url, websocket, report) ?? websocket;
    const connection = new ClientConnection(dial, options, {
      opened: () => this.#setState('open'),
      woke: (since) => outbox.woke(since),
      lost: (why, since) => this.#onLost(why, since),
      refused: (why) => void this.#close(why, true),
    });
    this.#subscriptions = subscriptions;
    this.#connection = connection;
    const { mirror } = (this.subscription = subscriptions.main);
    this.messages$ = mirror.messages$ as typeof this.messages$;
    this.latest$ = mirror.latest$ as typeof this.latest$;
    this.gaps$ = guarded(subscriptions.gaps, report);
    const hasLists = [...contract.streams.values()].some(({ row }) => row);
    this.#v1 = isPlain
      ? undefined
      : new V1Dialect(connection, outbox, subscriptions, token, hasLists);
    connection.start(this.#v1 ?? new PlainDialect(connection, outbox, subscriptions));
  }

  /** The current state. */
  get state(): ClientState {
    return this.#state;
  }

  /** What carries the connection, or carried the last one. It is `http` only with a `fallback`. */
  get transport(): 'websocket' | 'http' {
    return this.#connection.transport;
  }

  /** Why the client is `closed`: the server's refusal, or `CLOSED` after `close()`. */
  get closeReason(): ActorwireError | undefined {
    return this.#closeReason;
  }

  /** With a `key`: the latest message of one key, or `undefined`, now and after each change. */
  latestOf(key: string | number): Observable<output<ToClient> | undefined> {
    const { mirror } = this.subscription;
    return mirror.latestOf(String(key)) as Observable<output<ToClient> | undefined>;
  }

  /**
   * One of the channel's streams. Equal arguments give the same object, which errors with
   * `UNAUTHORIZED` if the server denies it. Throws `INVALID` if the params do not fit.
   */
  stream<Name extends keyof Streams & string>(
    name: Name,
    ...[params, options]: StreamArguments<
      Streams[Name],
      Streams[Name]['kind'] extends 'events' ? [] : [options?: StreamOptions]
    >
  ): ClientStream<Streams[Name]> {
    let { throttle }: StreamOptions = options ?? {};
    this.#checkV1();
    const stream = streamOf(this.contract, name);
    const { json = 'null', value } = stream.params?.encode(params) ?? {};
    if (throttle !== undefined && throttle !== 0) {
      checkOption('throttle', throttle, stream.kind !== 'events', 'left out for events');
      throttle = Math.ceil(checkPeriod('throttle', throttle));
    }
    const key = JSON.stringify([name, canonicalParams(value), throttle || 0]);
    const d: unknown = JSON.parse(checkParamsLength(json));
    const view = this.#subscriptions.view(key, stream, { stream: name, d, throttle });
    (subscriptionOf(view) as ClientSubscription).givenParams = params;
    return view as ClientStream<Streams[Name]>;
  }

  /** What is broadcast to a topic, as one object for each name. It errors with `UNAUTHORIZED` if denied. */
  topic(name: string): Topic<output<ToClient>> {
    checkTopic(name);
    this.#checkV1();
    const topic = this.#subscriptions.view(`/${name}`, this.contract.toClient, { topic: name });
    return topic as Topic<output<ToClient>>;
  }

  /**
   * Sends a command, which runs at most once, and resolves when the server has it. Offline, it waits.
   * The promise may be ignored: a failure also goes to `errors$`.
   */
  send(command: Sendable<ToServer>): Promise<void> {
    const sent = new Promise<void>((complete, error) => {
      if (this.#closeReason) throw this.#closeReason;
      const { json } = this.contract.toServer.encode(command);
      this.#connection.followClock();
      const id = this.#outbox.nextId();
      const text = this.#v1 ? `{"t":"send","id":${id},"d":${json}}` : json;
      this.#outbox.add(id, text, { next: () => {}, error, complete });
    });
    sent.catch(this.#errors.report);
    return sent;
  }

  /**
   * Asks the server, which answers with one value or a stream. The input is read now, and sent when
   * the reply is awaited or subscribed. Unsubscribing cancels the handler.
   */
  request<Name extends keyof Requests & string>(
    name: Name,
    ...[input]: undefined extends Sendable<Requests[Name]['input']>
      ? [input?: Sendable<Requests[Name]['input']>]
      : [input: Sendable<Requests[Name]['input']>]
  ): Reply<output<Requests[Name]['output']>> {
    const request = this.contract.requests.get(name);
    let json = '';
    let invalid: ActorwireError | undefined;
    try {
      this.#checkV1();
      if (!request) throw failure('INVALID', `The channel has no request ${quote(name)}.`);
      json = request.input.encode(input).json;
    } catch (error) {
      invalid = error as ActorwireError;
    }
    return Reply.from((sink) => {
      if (!this.#closeReason) this.#connection.followClock();
      const error = this.#closeReason ?? invalid;
      if (request && !error) return sendRequest(this.#outbox, this.#post, request, json, sink);
      sink.error(errorOf({ name }, error as ActorwireError));
      return undefined;
    }, name);
  }

  /** Cancels requests, gives waiting commands two seconds to arrive, and completes every stream. */
  close(): Promise<void> {
    return this.#close(failure('CLOSED', 'The client was closed.'), false);
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  readonly #post = (frame: ClientFrame): void => this.#v1?.post(frame);

  #checkV1(): void {
    if (!this.#v1)
      throw failure('INVALID', "protocol: 'plain' has no requests, topics or streams.");
  }

  #setState(state: ClientState): void {
    if (this.#state === state || this.#state === 'closed') return;
    this.#state = state;
    this.#states.next(state);
  }

  #onLost(why: ActorwireError, since: number): void {
    this.#outbox.disconnect(since);
    this.#subscriptions.disconnected();
    if (this.#state === 'open') this.#setState('reconnecting');
    // Losing a connection loses no data, so unlike other errors it is not logged for want of a listener.
    if (isTransient(why)) this.#errors.next(why);
    else this.#errors.report(why);
  }

  #close(reason: ActorwireError, wasRefused: boolean): Promise<void> {
    if (this.#closing) return this.#closing;
    this.#closeReason = reason;
    this.#closing = this.#connection.close(reason).then(async () => {
      this.#outbox.close(reason);
      // The commands that just failed reach errors$ a microtask later.
      await Promise.resolve();
      this.#errors.complete();
    });
    if (wasRefused) this.#errors.report(reason);
    this.#outbox.failRequests(reason);
    this.#setState('closed');
    this.#subscriptions.end(wasRefused ? reason : undefined);
    this.#states.complete();
    return this.#closing;
  }
}
