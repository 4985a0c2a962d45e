import type { $ZodType, output } from 'zod/v4/core';
import { failure } from '../core/errors.js';
import type { Codec } from './codec.js';
import { QuickCodec } from './quick-codec.js';

/** The requests of a channel, by name. A streamed answer is any number of `output` values. */
export type RequestSchemas = Record<
  string,
  { readonly input: $ZodType; readonly output: $ZodType }
>;

/** The contract that both ends of a channel import. */
export interface Channel<
  ToClient extends $ZodType = $ZodType,
  ToServer extends $ZodType = $ZodType,
  Requests extends RequestSchemas = Record<never, never>,
> {
  /** What the server broadcasts or sends. */
  readonly toClient: ToClient;
  /** The commands that clients send. */
  readonly toServer: ToServer;
  /** Makes messages states instead of events: the latest of each key is kept. Keys become strings. */
  key?(message: output<ToClient>): string | number;
  /** What clients may ask. */
  readonly requests?: Requests;
}

/** Declares a channel. Throws `INVALID`, naming the field, if a schema cannot cross JSON. */
export function defineChannel<
  ToClient extends $ZodType,
  ToServer extends $ZodType,
  Requests extends RequestSchemas = Record<never, never>,
>(channel: Channel<ToClient, ToServer, Requests>): Channel<ToClient, ToServer, Requests> {
  compile(channel);
  return channel;
}

export interface RequestCodecs {
  readonly input: Codec;
  readonly output: Codec;
}

/** A channel, made ready for use. */
export interface Contract {
  readonly toClient: Codec;
  readonly toServer: Codec;
  readonly keyOf: ((message: unknown) => string) | undefined;
  readonly requests: ReadonlyMap<string, RequestCodecs>;
}

export function compile(channel: Channel<$ZodType, $ZodType, RequestSchemas>): Contract {
  const requests = Object.entries(channel.requests ?? {}).map(([name, { input, output }]) => {
    const codecs = {
      input: new QuickCodec(input, `requests.${name}.input`),
      output: new QuickCodec(output, `requests.${name}.output`),
    };
    return [name, codecs] as const;
  });
  const keyOf = (message: unknown): string => {
    let key, cause;
    try {
      key = channel.key?.(message);
    } catch (error) {
      cause = error;
    }
    if (typeof key === 'string' || typeof key === 'number') return String(key);
    throw failure('INVALID', 'The key must be a string or a number.', cause);
  };
  return {
    toClient: new QuickCodec(channel.toClient, 'toClient'),
    toServer: new QuickCodec(channel.toServer, 'toServer'),
    keyOf: channel.key && keyOf,
    requests: new Map(requests),
  };
}
