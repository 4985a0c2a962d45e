export type { Answer, Answered } from './answer.js';
export type { BackoffOptions } from './backoff.js';
export { ActorwireError, type ActorwireErrorOptions, type ErrorCode } from './errors.js';
export { Reply, type ReplyOptions } from './reply.js';
export { toReply, type CallContext } from './to-reply.js';
