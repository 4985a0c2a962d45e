import {
  isBoolean,
  isCount,
  isString,
  listOf,
  optional,
  shaped,
  type Check,
  type FrameOf,
} from './frames.js';

const maybeBoolean = optional(isBoolean);
const maybeCount = optional(isCount);
const maybeString = optional(isString);
const isList = Array.isArray as Check<readonly unknown[]>;
const error = shaped({
  code: isString,
  message: isString,
  issues: optional(isList),
});
const address = { topic: maybeString, s: maybeCount };
const messages = { seq: maybeCount, ...address, time: maybeCount };

/** What a server sends, by `t`. */
export const SERVER_FRAMES = {
  greeting: { protocol: isString, streams: maybeBoolean, maxMessageSize: maybeCount },
  welcome: {
    session: isString,
    resumed: isBoolean,
    gap: maybeString,
    epoch: isString,
    seq: isCount,
    heartbeat: isCount,
    maxMessageSize: isCount,
    peer: maybeString,
    idempotent: optional(listOf(isString)),
  },
  msg: messages,
  msgs: { ...messages, d: isList },
  states: { ...messages, d: isList },
  retire: { seq: maybeCount, ...address, key: isString },
  at: { seq: isCount },
  gap: {
    reason: isString,
    epoch: maybeString,
    seq: maybeCount,
    of: optional(listOf(shaped(address))),
  },
  snapshot: address,
  synced: address,
  position: { ...address, epoch: maybeString, seq: isCount, held: maybeBoolean },
  status: { ...address, status: isString },
  subscribed: { ...address, id: isCount },
  denied: { topic: maybeString, id: isCount, error },
  ack: { id: isCount },
  next: { id: isCount },
  last: { id: isCount },
  end: { id: isCount },
  error: { id: isCount, error },
  ping: { n: maybeCount },
  pong: {},
  renew: {},
  problem: { error },
};

export type ServerFrame = FrameOf<typeof SERVER_FRAMES>;
export type ServerFrameOf<Type> = Extract<ServerFrame, { t: Type }>;
export type WireError = ServerFrameOf<'error'>['error'] & { data?: unknown };
/** Which subscription a frame is about: a topic, a named stream's number, or neither for `toClient`. */
export type Address = Pick<ServerFrameOf<'snapshot'>, 'topic' | 's'>;
