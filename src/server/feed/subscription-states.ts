import type { Transitions } from '../../core/machine.js';

export type SubscriptionState =
  /** The client is away, or its access is in doubt. */
  | 'paused'
  /** It has a position of its own, and nothing to send now. */
  | 'held'
  /** It is owed a snapshot, and its source has not loaded yet, or this node is behind its client. */
  | 'loading'
  /** It takes turns with the feed's other catch-ups to reach the head. */
  | 'catchingUp'
  /** It has just caught up, and sends nothing until its throttle has run out. */
  | 'throttled'
  /** It moves with the feed's cursor. In every other state it has a position of its own. */
  | 'following'
  | 'closed';

export type SubscriptionEvent =
  | 'resume'
  | 'pause'
  /** The cursor can no longer serve it. */
  | 'hold'
  /** There may be something to send. */
  | 'owe'
  /** There would be something to send, if the snapshot were ready. */
  | 'await'
  | 'finish'
  | 'throttle'
  | 'unthrottle'
  | 'follow'
  | 'close';

const STOPS = { pause: 'paused', close: 'closed' } as const;

export const SUBSCRIPTION: Transitions<SubscriptionState, SubscriptionEvent> = {
  paused: { ...STOPS, resume: 'held', owe: 'paused', await: 'paused' },
  held: {
    ...STOPS,
    owe: 'catchingUp',
    await: 'loading',
    throttle: 'throttled',
    follow: 'following',
  },
  loading: { ...STOPS, owe: 'catchingUp', await: 'loading' },
  catchingUp: { ...STOPS, owe: 'catchingUp', finish: 'held' },
  throttled: { ...STOPS, owe: 'throttled', unthrottle: 'held' },
  following: { ...STOPS, hold: 'held' },
  // A write can end a plain peer's session, while its feed is still at work on that write.
  closed: { pause: 'closed', close: 'closed', owe: 'closed' },
};
