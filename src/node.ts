export * from './server/index.js';
export * from './sockets/index.js';
export * from './worker/index.js';
