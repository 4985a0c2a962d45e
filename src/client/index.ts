export { connect, type Client, type ClientState } from './client.js';
export { httpFallback, type HttpFallbackOptions } from './fallback.js';
export type { ConnectOptions, Fallback } from './options.js';
export type { ClientSocket } from './socket.js';
export type {
  ClientStream,
  EventStream,
  Gap,
  KeyedStream,
  ListStream,
  StateStream,
  StreamOptions,
  StreamStatus,
  Topic,
} from './stream.js';
