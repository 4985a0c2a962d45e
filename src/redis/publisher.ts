import type { Observable } from 'rxjs';
import type { $ZodType } from 'zod/v4/core';
import { compile, type Channel, type Contract, type RequestSchemas } from '../channel/contract.js';
import type { Sendable } from '../channel/sendable.js';
import type { StreamArguments, StreamSchemas } from '../channel/stream.js';
import type { ChannelDriver } from '../cluster/driver.js';
import { LogWriter } from '../cluster/log/writer.js';
import { within } from '../core/clock.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { ErrorStream } from '../core/error-stream.js';
import { checkPeriod } from '../core/options.js';
import type { Publication } from '../server/feed/entry.js';
import {
  messageOf,
  retirementOf,
  streamPublisher,
  topicOf,
  type BroadcastOptions,
  type StreamPublisher,
} from '../server/publications.js';
import { redisDriver } from './driver.js';
import { settingsOf, type RedisPublisherOptions } from './options.js';

/** Publishes to a channel from a process with no sockets. Rejects with `UNAVAILABLE` if Redis is down. */
export async function redisPublisher<
  Send extends $ZodType,
  Streams extends StreamSchemas = Record<never, never>,
>(
  channel: Channel<Send, $ZodType, RequestSchemas, Streams>,
  options: RedisPublisherOptions,
): Promise<RedisPublisher<Send, Streams>> {
  const publisher = new RedisPublisher<Send, Streams>(compile(channel), options);
  await publisher.start();
  return publisher;
}

/** Broadcasts to the clients of every node. Get one from `redisPublisher`. */
export class RedisPublisher<
  Send extends $ZodType = $ZodType,
  Streams extends StreamSchemas = Record<never, never>,
> {
  readonly #contract: Contract;
  readonly #errors = new ErrorStream();
  readonly #driver: ChannelDriver;
  readonly #writer: LogWriter;
  readonly #closeTimeout: number;
  #closing: Promise<void> | undefined;

  /** Outages, and messages that were given up. They are logged if no one listens. */
  readonly errors$: Observable<ActorwireError> = this.#errors.errors$;

  /** @internal */
  constructor(contract: Contract, options: RedisPublisherOptions) {
    const settings = settingsOf(options);
    this.#contract = contract;
    this.#closeTimeout = checkPeriod('closeTimeout', options.closeTimeout ?? 2000);
    this.#driver = redisDriver(settings, this.#errors.report);
    this.#writer = new LogWriter(settings, this.#errors.report);
  }

  /** @internal */
  start(): Promise<void> {
    return this.#driver.start((store, working) => this.#writer.run(store, working));
  }

  /** One of the channel's streams. Throws `INVALID` if the params do not fit. */
  stream<Name extends keyof Streams & string>(
    name: Name,
    ...[params]: StreamArguments<Streams[Name]>
  ): StreamPublisher<Streams[Name]['message'], Streams[Name]['kind']> {
    const publish = (publication: Publication): void => this.#publish(publication);
    const { broadcast, retire } = streamPublisher(this.#contract, name, params, publish);
    const stream: object = { broadcast, retire };
    return stream as StreamPublisher<Streams[Name]['message'], Streams[Name]['kind']>;
  }

  /** Sends to every client, or to a topic. Throws `INVALID`, `OVERLOADED` at a limit, or `CLOSED`. */
  broadcast(message: Sendable<Send>, options?: BroadcastOptions): void {
    this.#publish(messageOf(this.#contract.toClient, message, topicOf(options), options));
  }

  /** Forgets a key, on every node and in every client. */
  retire(key: string | number, options?: Pick<BroadcastOptions, 'topic'>): void {
    this.#publish(retirementOf(this.#contract.toClient, key, topicOf(options)));
  }

  /** Resolves when Redis has all that waits now, through any outage. Rejects if some is given up. */
  async flush(): Promise<void> {
    const error = await this.#writer.settled();
    if (error) throw error;
  }

  /** Gives what waits `closeTimeout` to reach Redis, and reports the rest to `errors$`. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #publish(publication: Publication): void {
    if (this.#closing) throw failure('CLOSED', 'The publisher is closed.');
    this.#writer.publish(publication);
  }

  async #close(): Promise<void> {
    await within(this.#closeTimeout, this.#writer.settled());
    this.#driver.close();
    this.#writer.abandon();
    this.#errors.complete();
  }
}
