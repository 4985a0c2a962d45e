export type { SocketAnswer, SocketEvent, SocketHandler, SocketSender } from './events.js';
export type { SocketFactory, SocketServerOptions } from './options.js';
export { SocketServer } from './socket-server.js';
export type { SocketStats } from './stats.js';
