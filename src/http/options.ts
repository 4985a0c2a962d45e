import type { $ZodType, output } from 'zod/v4/core';

/** What a handler takes from a request, and how it answers. */
export interface FetchHandlerOptions {
  /** Parses the path parameters that the router found. */
  readonly params?: $ZodType | undefined;
  /** Parses the query. A name that is repeated, or is an array in the schema, gives an array. */
  readonly query?: $ZodType | undefined;
  /** Parses the headers, whose names are in lower case. */
  readonly headers?: $ZodType | undefined;
  /** Parses the JSON body, with dates, bigints, sets and maps as a channel reads them. An empty body is `undefined`. */
  readonly body?: $ZodType | undefined;
  /** Given to every call as it is. */
  readonly state?: unknown;
  /**
   * `true` always answers with server-sent events, and `false` with the reply's last value, or
   * all of its bytes.
   * @default events for a stream
   */
  readonly stream?: boolean | undefined;
  /**
   * A larger body gets 413. If this is set, it also limits a body that the handler reads itself.
   * @default 1_048_576
   */
  readonly maxBodyBytes?: number | undefined;
  /**
   * How far a client may fall behind an Observable before its stream ends with `OVERLOADED`.
   * @default 1_048_576
   */
  readonly maxBufferedBytes?: number | undefined;
  /**
   * How often a stream of events sends a comment, so that proxies keep it open, in milliseconds.
   * `Infinity` sends none.
   * @default 15_000
   */
  readonly heartbeat?: number | undefined;
  /**
   * Told of each error that is hidden from the client. What it throws is logged.
   * @default logs to the console
   */
  readonly onError?: ((error: unknown, request: Request) => unknown) | undefined;
}

/** What a handler with these options is called with: each part parsed, the state and the request. */
export type HttpInput<Options extends FetchHandlerOptions> = {
  readonly [
    Part in keyof Options & ('params' | 'query' | 'headers' | 'body' | 'state')
  ]: Part extends 'state' ? Options[Part] : output<Options[Part]>;
} & { readonly request: Request };
