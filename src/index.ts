export * from './core/index.js';
export * from './service/index.js';
export * from './actor/index.js';
export * from './channel/index.js';
export * from './client/index.js';
