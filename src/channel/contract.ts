import type { $ZodNever, $ZodType, output } from 'zod/v4/core';
import { ActorwireError, failure } from '../core/errors.js';
import { quote } from '../core/text.js';
import { notPromised } from '../core/validate.js';
import type { Codec } from './codec.js';
import { QuickCodec } from './quick-codec.js';
import type { HistoryOptions, KeyOf, StreamKind, StreamSchemas } from './stream.js';

/** The requests of a channel, by name. A streamed answer is any number of `output` values. */
export type RequestSchemas = Record<
  string,
  {
    readonly input: $ZodType;
    readonly output: $ZodType;
    /** The codes that its handler may fail with, each with the schema of the error's `data`. */
    readonly errors?: Readonly<Record<string, $ZodType>> | undefined;
    /** It writes nothing that a query reads, so its answer does not wait for the caller's queries. */
    readonly readOnly?: boolean | undefined;
    /** It may be sent again, with the same `requestId`, after the server has lost its session. */
    readonly idempotent?: boolean | undefined;
  }
>;

/** The contract that both ends of a channel import. */
export interface Channel<
  ToClient extends $ZodType = $ZodType,
  ToServer extends $ZodType = $ZodType,
  Requests extends RequestSchemas = Record<never, never>,
  Streams extends StreamSchemas = Record<never, never>,
> {
  /** What the server broadcasts or sends outside any named stream. */
  readonly toClient: ToClient;
  /** The commands that clients send. */
  readonly toServer: ToServer;
  /** Makes messages states instead of events: the latest of each key is kept. Keys become strings. */
  key?: KeyOf<output<ToClient>> | undefined;
  /** What clients may ask. */
  readonly requests?: Requests | undefined;
  /** What clients may watch. */
  readonly streams?: Streams | undefined;
}

export type AnyChannel = Channel<$ZodType, $ZodType, RequestSchemas, StreamSchemas>;

/** Declares a channel. Throws `INVALID`, naming the field, if a schema cannot cross JSON. */
export function defineChannel<
  ToClient extends $ZodType = $ZodNever,
  ToServer extends $ZodType = $ZodNever,
  Requests extends RequestSchemas = Record<never, never>,
  Streams extends StreamSchemas = Record<never, never>,
>(
  channel: Omit<Channel<ToClient, ToServer, Requests, Streams>, 'toClient' | 'toServer'> & {
    readonly toClient?: ToClient | undefined;
    readonly toServer?: ToServer | undefined;
  },
): Channel<ToClient, ToServer, Requests, Streams> {
  compile(channel as AnyChannel);
  return channel as Channel<ToClient, ToServer, Requests, Streams>;
}

type ErrorsOf<Request> = Request extends { errors: infer Errors } ? Errors : never;

/** One of the errors that a request lists in its `errors`. Its `code` tells which. */
export type RequestError<Request extends RequestSchemas[string]> = {
  [Code in keyof ErrorsOf<Request> & string]: Omit<ActorwireError, 'code' | 'data'> & {
    readonly code: Code;
    readonly data: output<ErrorsOf<Request>[Code]>;
  };
}[keyof ErrorsOf<Request> & string];

/** Whether `error` is one that the request `name` lists in its `errors`, and came from that request. */
export function isRequestError<
  Requests extends RequestSchemas,
  Name extends keyof Requests & string,
>(
  error: unknown,
  channel: { readonly requests?: Requests | undefined },
  name: Name,
): error is RequestError<Requests[Name]> {
  return (
    error instanceof ActorwireError &&
    error.request === name &&
    'data' in error &&
    Object.hasOwn(channel.requests?.[name]?.errors ?? {}, error.code)
  );
}

/** The part of a codec that a channel uses. */
export type MessageCodec = Pick<Codec, 'encode' | 'decode'>;

/** A request, made ready for use. */
export interface RequestContract {
  readonly name: string;
  readonly input: MessageCodec;
  readonly output: MessageCodec;
  readonly errors: ReadonlyMap<string, MessageCodec>;
  readonly idempotent: boolean;
  readonly readOnly: boolean;
}

/** A stream, made ready for use. */
export interface StreamContract {
  /** `toClient` is the stream with no name, and its topics are its params. */
  readonly name: string | undefined;
  /** A list counts as one `state`, and differs only in having `row`. */
  readonly kind: Exclude<StreamKind, 'list'>;
  readonly params?: MessageCodec | undefined;
  readonly message: MessageCodec;
  /** Only streams of states have it. The key of a single state is the empty text. */
  readonly keyOf: ((message: unknown) => string) | undefined;
  readonly history?: HistoryOptions | undefined;
  readonly row?: RowContract | undefined;
}

/** The rows of a list. */
export interface RowContract {
  readonly codec: MessageCodec;
  readonly keyOf: (row: unknown) => string;
}

/** A channel, made ready for use. */
export interface Contract {
  readonly toClient: StreamContract;
  readonly toServer: MessageCodec;
  readonly requests: ReadonlyMap<string, RequestContract>;
  readonly streams: ReadonlyMap<string, StreamContract>;
}

export function compile(channel: AnyChannel): Contract {
  return {
    toClient: {
      name: undefined,
      kind: channel.key ? 'states' : 'events',
      message: optionalCodec(channel.toClient, 'toClient'),
      keyOf: channel.key && keyReader(channel),
    },
    toServer: optionalCodec(channel.toServer, 'toServer'),
    requests: mapOf(
      channel.requests,
      ({ input, output, errors, idempotent = false, readOnly = false }, name) => ({
        name,
        input: new QuickCodec(input, `requests.${name}.input`),
        output: new QuickCodec(output, `requests.${name}.output`),
        errors: mapOf(
          errors,
          (data, code) => new QuickCodec(data, `requests.${name}.errors.${code}`),
        ),
        idempotent,
        readOnly,
      }),
    ),
    streams: mapOf(channel.streams, (stream, name) => {
      const { params, message, history, row } = stream;
      const kind = stream.kind === 'list' ? 'state' : stream.kind;
      if (!kind) throw failure('INVALID', `streams.${name} must come from defineStream().`);
      return {
        name,
        kind,
        params: params && new QuickCodec(params, `streams.${name}.params`),
        message: new QuickCodec(message, `streams.${name}`),
        keyOf: kind === 'states' ? keyReader(stream) : kind === 'state' ? () => '' : undefined,
        history,
        row: row && { codec: new QuickCodec(row.schema, `streams.${name}`), keyOf: keyReader(row) },
      };
    }),
  };
}

/** Throws `INVALID` if the channel has no such stream. */
export function streamOf(contract: Contract, name: string): StreamContract {
  const stream = contract.streams.get(name);
  if (stream) return stream;
  throw failure('INVALID', `The channel has no stream ${quote(String(name))}.`);
}

function optionalCodec(schema: $ZodType | undefined, name: string): MessageCodec {
  const refuse = (_value: unknown, expose = false): never => {
    throw new ActorwireError('INVALID', `The channel has no ${name}.`, { expose });
  };
  return schema === undefined ? { encode: refuse, decode: refuse } : new QuickCodec(schema, name);
}

function keyReader(keyed: Pick<AnyChannel, 'key'>): (message: unknown) => string {
  return (message) => {
    let key, cause;
    try {
      key = keyed.key?.(message);
    } catch (error) {
      cause = error;
    }
    if (typeof key === 'string' || typeof key === 'number') return String(key);
    notPromised('key', key);
    throw failure('INVALID', 'The key must be a string or a number.', cause);
  };
}

function mapOf<From, To>(
  record: Readonly<Record<string, From>> = {},
  convert: (value: From, name: string) => To,
): Map<string, To> {
  return new Map(Object.entries(record).map(([name, value]) => [name, convert(value, name)]));
}
