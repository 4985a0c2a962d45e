import { isBoolean, isCount, isString, listOf, optional, shaped } from './frame-reader.js';
import type { FrameOf } from './frame-reader.js';
import { isTopic } from './protocol.js';

/** What a client sends, by `t`. */
export const CLIENT_FRAMES = {
  hello: {
    token: optional(isString),
    msgs: optional(isBoolean),
    topics: optional(listOf(shaped({ topic: isTopic, id: isCount, synced: optional(isBoolean) }))),
    resume: optional(
      shaped({
        session: isString,
        epoch: isString,
        seq: isCount,
        synced: optional(isBoolean),
        replies: isCount,
        requests: listOf(isCount),
      }),
    ),
  },
  send: { id: isCount },
  request: { id: isCount, name: isString },
  cancel: { id: isCount },
  subscribe: { topic: isTopic, id: isCount },
  unsubscribe: { topic: isTopic },
  ack: { replies: isCount },
  pong: { n: optional(isCount) },
  behind: {},
  auth: { token: optional(isString) },
  bye: {},
};

export type ClientFrame = FrameOf<typeof CLIENT_FRAMES>;
export type Hello = Extract<ClientFrame, { t: 'hello' }>;
export type WantedTopic = NonNullable<Hello['topics']>[number];
