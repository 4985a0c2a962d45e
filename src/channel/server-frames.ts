import {
  isBoolean,
  isCount,
  isString,
  optional,
  shaped,
  type Check,
  type FrameOf,
} from './frame-reader.js';

const maybeCount = optional(isCount);
const maybeString = optional(isString);
const isList = Array.isArray as Check<readonly unknown[]>;
const error = shaped({
  code: isString,
  message: isString,
  issues: optional(isList),
});

/** What a server sends, by `t`. */
export const SERVER_FRAMES = {
  greeting: { protocol: isString },
  welcome: {
    session: isString,
    resumed: isBoolean,
    gap: maybeString,
    epoch: isString,
    seq: isCount,
    heartbeat: isCount,
    maxMessageSize: isCount,
  },
  msg: { seq: maybeCount, topic: maybeString, time: maybeCount },
  msgs: { seq: maybeCount, topic: maybeString, time: maybeCount, d: isList },
  retire: { seq: maybeCount, topic: maybeString, key: isString },
  at: { seq: isCount },
  gap: { reason: isString, epoch: maybeString, seq: maybeCount },
  snapshot: { topic: maybeString },
  synced: { topic: maybeString },
  subscribed: { topic: isString, id: isCount },
  denied: { topic: isString, id: isCount, error },
  ack: { id: isCount },
  next: { id: isCount },
  last: { id: isCount },
  end: { id: isCount },
  error: { id: isCount, error },
  ping: { n: maybeCount },
  renew: {},
  problem: { error },
};

export type ServerFrame = FrameOf<typeof SERVER_FRAMES>;
export type WireError = Extract<ServerFrame, { t: 'error' }>['error'];
