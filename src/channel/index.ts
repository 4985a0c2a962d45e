export {
  defineChannel,
  isRequestError,
  type Channel,
  type RequestError,
  type RequestSchemas,
} from './contract.js';
export type { Sendable } from './sendable.js';
export {
  defineStream,
  type HistoryOptions,
  type StreamSchema,
  type StreamSchemas,
} from './stream.js';
