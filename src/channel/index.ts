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
  type StreamArguments,
  type StreamSchema,
  type StreamSchemas,
} from './stream.js';
