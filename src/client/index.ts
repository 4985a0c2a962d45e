export { connect, type Client, type ClientState } from './client.js';
export type { ConnectOptions } from './options.js';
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
