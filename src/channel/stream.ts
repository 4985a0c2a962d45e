import { $ZodArray, type $ZodType, type $ZodVoid, type output } from 'zod/v4/core';
import { checkCount, checkOption, checkTimeout } from '../core/options.js';
import type { Sendable } from './sendable.js';

/**
 * `events` arrive one by one. `states` are the latest of each key, and `state` is one latest value.
 * A `list` is one state that holds rows in order.
 */
export type StreamKind = 'events' | 'states' | 'state' | 'list';

/** Which past events a newcomer gets, for each value of the params. Give at least one limit. */
export interface HistoryOptions {
  /** How many events are kept. */
  readonly maxMessages?: number | undefined;
  /** How long each is kept, in milliseconds. */
  readonly maxAge?: number | undefined;
}

/** Gives the key of a state. As a method's type, it lets any stream count as a `StreamSchema`. */
export type KeyOf<State> = { key(state: State): string | number }['key'];

/** One stream of a channel. Get one from `defineStream`. */
export interface StreamSchema<
  Params extends $ZodType = $ZodType,
  Message extends $ZodType = $ZodType,
  Kind extends StreamKind = StreamKind,
> {
  /** How its messages are delivered. */
  readonly kind: Kind;
  /** What a client asks for it by. */
  readonly params: Params | undefined;
  /** Its event, its state or its whole list. */
  readonly message: Message;
  /** The key of a state. */
  key?: KeyOf<output<Message>> | undefined;
  /** Which past events a newcomer gets. */
  readonly history?: HistoryOptions | undefined;
  /** @internal The rows of a list. */
  readonly row?: { readonly schema: $ZodType; key?: KeyOf<unknown> | undefined } | undefined;
}

/** The streams of a channel, by name. */
export type StreamSchemas = Record<string, StreamSchema>;

/** The arguments that follow a stream's name. Params may be left out where the stream has none. */
export type StreamArguments<Stream extends StreamSchema, Rest extends unknown[] = []> =
  undefined extends Sendable<NonNullable<Stream['params']>>
    ? [params?: Sendable<NonNullable<Stream['params']>>, ...Rest]
    : [params: Sendable<NonNullable<Stream['params']>>, ...Rest];

/** Declares a list: rows in order, perhaps none. A client holds a whole list, and is sent the difference. */
export function defineStream<Row extends $ZodType, Params extends $ZodType = $ZodVoid>(stream: {
  readonly params?: Params | undefined;
  readonly list: Row;
  readonly key: (row: output<Row>) => string | number;
}): StreamSchema<NoInfer<Params>, $ZodArray<Row>, 'list'>;
/** Declares a stream of states. A client holds the latest of each key. */
export function defineStream<State extends $ZodType, Params extends $ZodType = $ZodVoid>(stream: {
  readonly params?: Params | undefined;
  readonly state: State;
  readonly key: (state: output<State>) => string | number;
}): StreamSchema<NoInfer<Params>, State, 'states'>;
/** Declares a stream of one state. A client holds the latest value. */
export function defineStream<State extends $ZodType, Params extends $ZodType = $ZodVoid>(stream: {
  readonly params?: Params | undefined;
  readonly state: State;
}): StreamSchema<NoInfer<Params>, State, 'state'>;
/** Declares a stream of events. A client gets each one, or is told of a gap. */
export function defineStream<Event extends $ZodType, Params extends $ZodType = $ZodVoid>(stream: {
  readonly params?: Params | undefined;
  readonly event: Event;
  readonly history?: HistoryOptions | undefined;
}): StreamSchema<NoInfer<Params>, Event, 'events'>;
export function defineStream(stream: {
  readonly params?: $ZodType | undefined;
  readonly state?: $ZodType | undefined;
  readonly event?: $ZodType | undefined;
  readonly list?: $ZodType | undefined;
  readonly key?: ((state: never) => string | number) | undefined;
  readonly history?: HistoryOptions | undefined;
}): StreamSchema {
  const { params, state, event, list, key, history } = stream;
  checkOption(
    'A stream',
    Object.keys(stream).join(),
    event ? !state && !list && !key : !history && (list ? !state && !!key : !!state),
    'a state with an optional key, a list with a key, or an event with an optional history',
  );
  if (list) {
    const message = new $ZodArray({ type: 'array', element: list });
    return { kind: 'list', params, message, row: { schema: list, key } };
  }
  if (history) {
    const { maxMessages, maxAge } = history;
    checkCount('history.maxMessages', maxMessages ?? (maxAge ? Infinity : NaN));
    checkTimeout('history.maxAge', maxAge ?? Infinity);
  }
  const kind = event ? 'events' : key ? 'states' : 'state';
  return { kind, params, message: state ?? event, key, history } as StreamSchema;
}
