export { fetchHandler, type FetchHandler } from './fetch-handler.js';
export type { FetchHandlerOptions, HttpInput } from './options.js';
