import type { Observable } from 'rxjs';
import type { $ZodType, output } from 'zod/v4/core';
import { compile, type Channel, type Contract, type RequestSchemas } from '../channel/contract.js';
import { checkTopic, SUBPROTOCOL } from '../channel/protocol.js';
import type { Sendable } from '../channel/sendable.js';
import { Emitter } from '../core/emitter.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { ErrorStream } from '../core/error-stream.js';
import { checkOption } from '../core/options.js';
import { Reply } from '../core/reply.js';
import type { Gap } from './client-parts.js';
import { Connection } from './connection.js';
import { Mirror } from './mirror.js';
import type { ConnectOptions } from './options.js';
import { Outbox } from './outbox.js';
import { PlainDialect } from './plain-dialect.js';
import { sendRequest } from './request.js';
import { V1Dialect } from './v1-dialect.js';

/** Where a client is in its life. `closed` is final. */
export type ClientState = 'connecting' | 'open' | 'reconnecting' | 'closed';

/** The messages of a topic. The client is in the topic while anything here has a subscriber. */
export interface Topic<T> extends Observable<T> {
  /** As `Client.latest$`, for this topic. */
  readonly latest$: Observable<ReadonlyMap<string, T>>;
  /** As `Client.latestOf`, for this topic. */
  latestOf(key: string | number): Observable<T | undefined>;
}

/** Connects to a `StatusWs`, or with `protocol: 'plain'` to any JSON WebSocket server. */
export function connect<
  ToClient extends $ZodType,
  ToServer extends $ZodType,
  Requests extends RequestSchemas,
>(
  url: string | URL,
  channel: Channel<ToClient, ToServer, Requests>,
  options: ConnectOptions = {},
): Client<ToClient, ToServer, Requests> {
  return new Client(String(url), compile(channel), options);
}

/** One end of a channel. It reconnects and resumes until it is closed or refused. */
export class Client<
  ToClient extends $ZodType = $ZodType,
  ToServer extends $ZodType = $ZodType,
  Requests extends RequestSchemas = Record<never, never>,
> {
  readonly #contract: Contract;
  readonly #errors = new ErrorStream();
  readonly #main = new Mirror<unknown>(this.#errors.report);
  readonly #states = new Emitter<ClientState>();
  readonly #gaps = new Emitter<Gap>();
  readonly #outbox: Outbox;
  readonly #connection: Connection;
  readonly #v1: V1Dialect | undefined;
  #state: ClientState = 'connecting';
  #closeReason: ActorwireError | undefined;
  #closing: Promise<void> | undefined;

  /** Broadcasts and direct sends. With a `key`, a late subscriber gets the latest of each first. */
  readonly messages$ = this.#main.messages$ as Observable<output<ToClient>>;
  /** With a `key`: the latest message of each key, now and after each change. */
  readonly latest$ = this.#main.latest$ as Observable<ReadonlyMap<string, output<ToClient>>>;
  /** Messages were missed and cannot be replayed. The stream goes on. */
  readonly gaps$: Observable<Gap> = this.#gaps.observe(this.#errors.report);
  /** Invalid messages, lost connections and refusals. */
  readonly errors$: Observable<ActorwireError> = this.#errors.errors$;
  /** The current state, then each change. */
  readonly state$: Observable<ClientState> = this.#states.observe(this.#errors.report, () => [
    this.#state,
  ]);

  /** @internal */
  constructor(url: string, contract: Contract, options: ConnectOptions) {
    const { protocol = SUBPROTOCOL, token } = options;
    const isPlain = protocol === 'plain';
    checkOption(
      'protocol',
      protocol,
      isPlain ? !token : protocol === SUBPROTOCOL,
      `'${SUBPROTOCOL}', or 'plain' with no token`,
    );
    this.#contract = contract;
    this.#outbox = new Outbox(options);
    this.#connection = new Connection(url, options, {
      opened: () => this.#setState('open'),
      lost: (why) => this.#onLost(why),
      refused: (why) => void this.#close(why, true),
    });
    const parts = {
      contract,
      connection: this.#connection,
      outbox: this.#outbox,
      main: this.#main,
      report: this.#errors.report,
      reportGap: (gap: Gap) => this.#gaps.next(gap),
    };
    this.#v1 = isPlain ? undefined : new V1Dialect(parts, token);
    this.#connection.start(this.#v1 ?? new PlainDialect(parts));
  }

  /** The current state. */
  get state(): ClientState {
    return this.#state;
  }

  /** Why the client is `closed`: the server's refusal, or `CLOSED` after `close()`. */
  get closeReason(): ActorwireError | undefined {
    return this.#closeReason;
  }

  /** With a `key`: the latest message of one key, or `undefined`, now and after each change. */
  latestOf(key: string | number): Observable<output<ToClient> | undefined> {
    return this.#main.latestOf(key) as Observable<output<ToClient> | undefined>;
  }

  /**
   * Sends a command, which runs at most once, and resolves when the server has it. Offline, it waits.
   * The promise may be ignored: a failure also goes to `errors$`.
   */
  send(command: Sendable<ToServer>): Promise<void> {
    const sent = new Promise<void>((complete, error) => {
      if (this.#closeReason) throw this.#closeReason;
      const { json } = this.#contract.toServer.encode(command);
      const id = this.#outbox.nextId();
      const text = this.#v1 ? `{"t":"send","id":${id},"d":${json}}` : json;
      this.#outbox.add(id, text, false, { next: () => {}, error, complete });
    });
    sent.catch(this.#errors.report);
    return sent;
  }

  /** Asks the server, which answers with one value or a stream. Unsubscribing cancels the handler. */
  request<Name extends keyof Requests & string>(
    name: Name,
    ...[input]: undefined extends Sendable<Requests[Name]['input']>
      ? [input?: Sendable<Requests[Name]['input']>]
      : [input: Sendable<Requests[Name]['input']>]
  ): Reply<output<Requests[Name]['output']>> {
    return Reply.from((sink) => {
      try {
        if (this.#closeReason) throw this.#closeReason;
        return sendRequest(this.#needV1(), this.#outbox, this.#contract, name, input, sink);
      } catch (error) {
        sink.error(error);
        return undefined;
      }
    });
  }

  /** What is broadcast to a topic. It errors with `UNAUTHORIZED` if the server denies it. */
  topic(name: string): Topic<output<ToClient>> {
    checkTopic(name);
    const { topics } = this.#needV1();
    return Object.assign(
      topics.observe(name, (mirror) => mirror.messages$),
      {
        latest$: topics.observe(name, (mirror) => mirror.latest$),
        latestOf: (key: string | number) => topics.observe(name, (mirror) => mirror.latestOf(key)),
      },
    ) as Topic<output<ToClient>>;
  }

  /** Cancels requests, gives waiting commands two seconds to arrive, and completes every stream. */
  close(): Promise<void> {
    return this.#close(failure('CLOSED', 'The client was closed.'), false);
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #needV1(): V1Dialect {
    if (this.#v1) return this.#v1;
    throw failure('INVALID', "protocol: 'plain' has no requests or topics.");
  }

  #setState(state: ClientState): void {
    if (this.#state === state || this.#state === 'closed') return;
    this.#state = state;
    this.#states.next(state);
  }

  #onLost(why: ActorwireError): void {
    this.#outbox.disconnect(performance.now());
    if (this.#state === 'open') this.#setState('reconnecting');
    // Losing a connection loses no data, so unlike other errors it is not logged for want of a listener.
    if (why.code === 'UNAVAILABLE' || why.code === 'TIMEOUT') this.#errors.next(why);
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
    this.#main.end();
    this.#v1?.topics.end();
    this.#gaps.complete();
    this.#states.complete();
    return this.#closing;
  }
}
