export { fetchHandler, type FetchHandler } from './fetch-handler.js';
export { openApi, type OpenApiDocument, type OpenApiInfo } from './open-api.js';
export type { FetchHandlerOptions, HttpInput } from './options.js';
export { ServerSentEvent, type ServerSentEventOptions } from './server-sent-event.js';
