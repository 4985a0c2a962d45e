import { isBoolean, isCount, isString, listOf, optional, shaped, type FrameOf } from './frames.js';
import { isTopic } from './protocol.js';

const maybeBoolean = optional(isBoolean);
const maybeCount = optional(isCount);
const maybeString = optional(isString);

/** A subscription names a topic, or a stream whose params are in `d`. */
const subscription = {
  id: isCount,
  topic: optional(isTopic),
  stream: maybeString,
  throttle: maybeCount,
};
const topics = optional(
  listOf(shaped({ ...subscription, synced: maybeBoolean, epoch: maybeString, seq: maybeCount })),
);

/** What a client sends, by `t`. */
export const CLIENT_FRAMES = {
  part: { topics, requests: optional(listOf(isCount)) },
  hello: {
    token: maybeString,
    msgs: maybeBoolean,
    streams: maybeBoolean,
    changes: maybeBoolean,
    splices: maybeBoolean,
    deflate: maybeBoolean,
    topics,
    resume: optional(
      shaped({
        session: isString,
        epoch: isString,
        seq: isCount,
        mainSeq: maybeCount,
        synced: maybeBoolean,
        replies: isCount,
        requests: listOf(isCount),
      }),
    ),
  },
  send: { id: isCount },
  request: { id: isCount, name: isString, idempotent: maybeBoolean, trace: maybeString },
  cancel: { id: isCount },
  subscribe: subscription,
  unsubscribe: { topic: optional(isTopic), id: maybeCount },
  ack: { replies: isCount },
  ping: {},
  pong: { n: maybeCount },
  behind: {},
  auth: { token: maybeString },
  bye: {},
};

export type ClientFrame = FrameOf<typeof CLIENT_FRAMES>;
export type Hello = Extract<ClientFrame, { t: 'hello' }>;
export type RequestFrame = Extract<ClientFrame, { t: 'request' }>;
/** A subscription as a client asks for it, with its position if it resumes. */
export type Wanted = NonNullable<Hello['topics']>[number] & { d?: unknown };
