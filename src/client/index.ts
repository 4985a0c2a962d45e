export type { Gap } from './client-parts.js';
export { connect, type Client, type ClientState, type Topic } from './client.js';
export type { ConnectOptions } from './options.js';
export type { ClientSocket } from './socket.js';
