export type { Backplane } from './backplane.js';
export type { ReplayOptions } from './feed/replay-log.js';
export type {
  AuthContext,
  ChannelLimits,
  IncomingRequest,
  RequestContext,
  RequestHandlers,
  StatusWsOptions,
  StreamHandlers,
} from './options.js';
export type { Peer, PeerEvent, Received } from './peer.js';
export type { Presence } from './presence.js';
export type { BroadcastOptions, StreamPublisher } from './publications.js';
export type { ServerStats } from './stats.js';
export { StatusWs, type ServerStream } from './status-ws.js';
export type { ListenOptions } from '../transport/listen-options.js';
